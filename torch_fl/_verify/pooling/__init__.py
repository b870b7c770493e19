"""From the batches' values to each entry's value and interval."""
