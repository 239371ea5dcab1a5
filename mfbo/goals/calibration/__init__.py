"""The posterior of a simulator's unknowns, and what is said about it."""
