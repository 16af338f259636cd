"""The outcome and propensity models of a study, whatever their learners."""

from fiddle_econml._stored import find

__getattr__ = find  # older pickles look for classes here
