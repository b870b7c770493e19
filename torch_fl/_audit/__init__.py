"""A whole data set, to a verdict on each bound, and to weights that meet them all."""
