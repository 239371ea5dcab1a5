"""Optimisers and samplers over a batched log posterior. They know no model. Internal."""
