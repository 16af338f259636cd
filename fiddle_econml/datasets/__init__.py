"""Simulated studies whose true nuisances and average treatment effect are known."""

from fiddle_econml.datasets._real import CONFOUNDINGS, simulate_on
from fiddle_econml.datasets._scenarios import SCENARIOS, make_images, make_scenario
from fiddle_econml.datasets._study import Study

__all__ = ["CONFOUNDINGS", "SCENARIOS", "Study", "make_images", "make_scenario", "simulate_on"]
