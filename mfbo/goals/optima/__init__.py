"""What `Minimize`, `Maximize` and `Pareto` share: limits, the search, the answer and its regret."""
