"""From rows to the Gram matrix and the multipliers, with no model in sight."""
