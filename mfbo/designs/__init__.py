"""Space-filling and nested designs, as float64 tensors in the unit cube."""

from mfbo.designs.nested import maximin_lhs, nested_lhs, nested_sobol

__all__ = ["maximin_lhs", "nested_lhs", "nested_sobol"]
