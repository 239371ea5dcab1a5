"""Choosing a model's form from its data: jitter, a warp, the links between levels, and the runs to leave out."""
