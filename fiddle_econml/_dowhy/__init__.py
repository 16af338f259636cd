"""FIDDLE as a DoWhy method."""

from fiddle_econml._stored import find

__getattr__ = find  # older pickles look for classes here
