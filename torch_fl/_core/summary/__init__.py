"""The steps' values, to a verdict on each constraint."""
