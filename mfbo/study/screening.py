"""Which inputs matter to none of a study's outputs, so that they can be held."""

from collections.abc import Mapping, Sequence

from mfbo.acquisition.sensitivity import Sensitivity

NEGLIGIBLE = 0.02
"""The share of any output's variance that all the held inputs together may have."""

_SURELY = 2.0  # Standard deviations.


def inputs_to_hold(indices: Mapping[str, Sensitivity], names: Sequence[str], share: float) -> list[str]:
    """As many of these inputs as surely stay within a share of each output's variance, the least important first.

    Holding some inputs loses at most the sum of their total indices (Sobol' and others 2007).
    """

    def loss(held: Sequence[str]) -> float:
        return max(
            sum(own.total[name] for name in held) + _SURELY * sum(own.total_std[name] ** 2 for name in held) ** 0.5
            for own in indices.values()
        )

    ranked = sorted(names, key=lambda name: loss([name]))
    return [name for count, name in enumerate(ranked, 1) if loss(ranked[:count]) <= share]
