"""What every optimizer does around a step, and what lasts between steps."""
