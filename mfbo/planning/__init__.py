"""What a policy is given: the runs so far, their costs, where they fail, their model, and what is remembered."""
