"""A fit's record, and what people read of it."""

from fiddle_econml._stored import find

__getattr__ = find  # older pickles look for classes here
