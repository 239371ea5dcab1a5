"""Functionals of a model over random inputs: where to integrate them, and their posterior. All is on the CPU."""
