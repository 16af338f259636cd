"""Measurements of the default, behind `python -m ray_jobs.benchmark`."""
