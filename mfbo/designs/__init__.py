"""Space-filling and nested designs, as float64 tensors in the unit cube."""

from mfbo.designs.latin import maximin_lhs, nested_lhs
from mfbo.designs.sobol import nested_sobol

__all__ = ["maximin_lhs", "nested_lhs", "nested_sobol"]
