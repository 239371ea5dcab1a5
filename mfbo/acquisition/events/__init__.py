"""A threshold's being passed, however rarely: where to integrate, how likely it is, and where it happens."""
