"""Checking an answer with fresh runs at the target, whose error bars do not rest on the model."""
