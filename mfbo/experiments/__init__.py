"""Batch experiments: many repetitions of a study in lockstep, and comparisons of methods."""
