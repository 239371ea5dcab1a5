"""What every goal needs for a step: the history, costs, failures, the initial design, refitting and the search."""
