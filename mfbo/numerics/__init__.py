"""Normal integrals that stay accurate in the tails, and Cholesky helpers. Internal."""
