"""Optima under limits on other outputs, and fronts of several objectives."""
