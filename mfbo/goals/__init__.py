"""One file a goal: from the runs so far, the next runs and the answer. No input or output."""
