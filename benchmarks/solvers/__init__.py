"""Design problems on solvers that others wrote. Each has a cheap level, limits, a budget and a best known answer."""
