"""Priors, the hyperparameter vector and `fit`, for anything that follows `protocols`. Internal."""
