"""Sweeps of scenarios and methods, behind `python -m ray_jobs.study`."""
