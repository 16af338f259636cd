"""Diagnostics, and every warning about a fit."""
