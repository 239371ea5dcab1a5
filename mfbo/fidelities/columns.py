"""The fidelity of a model in a user's own loop, of which only the target is known."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from mfbo.space.columns import at_targets
from mfbo.space.fidelity import Fidelity


class Columns(Fidelity):
    """Any of a model's columns, each with a name and a target.

    Args:
        names: Those of all the model's columns.
        separate_levels: The values in the only fidelity column, if the model has a process for each.
    """

    def __init__(self, names: Sequence[str], targets: Mapping[int, float], separate_levels: Sequence[float]) -> None:
        self._targets = dict(sorted((column % len(names), float(value)) for column, value in targets.items()))
        self._names = [names[column] for column in self._targets]
        self._inputs = [column for column in range(len(names)) if column not in self._targets]
        self.codes = list(separate_levels)

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def separate_levels(self) -> list[float]:
        return list(self.codes)

    def decode(self, code: float) -> float:
        return code

    def target_fidelities(self, d: int) -> dict[int, float]:
        return dict(self._targets)

    def at_target(self, inputs: Tensor) -> Tensor:
        return at_targets(inputs, self._targets)

    def inputs_of(self, points: Tensor) -> Tensor:
        return points[..., self._inputs]
