"""From a goal to the next runs. Each policy has one job, and `strategy.py` puts them together."""
