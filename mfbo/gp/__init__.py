"""A Gaussian process at fixed hyperparameters: runs, trend, noise, conditioning and beliefs. Internal."""
