"""From names and shapes to one vector of values."""

from .constraint import Constraint as Constraint  # where pickles of release 0.1.0 look for it
