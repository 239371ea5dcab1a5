"""Correlated inputs of any law."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfbo.space.marginals import Marginal, Normal, marginals_of


class Copula:
    """A Gaussian copula: each input has its own distribution, and their normal scores are correlated.

    Args:
        marginals: A distribution of one variable for each input.
        correlation: The matrix, or for two inputs a number.
    """

    def __init__(self, marginals: Sequence[Any], correlation: Any) -> None:
        self.marginals = list(marginals)
        if np.ndim(correlation) == 0:
            correlation = [[1, correlation], [correlation, 1]]
        self.correlation = Normal(np.zeros(len(self.parts())), 1, correlation=correlation).correlation

    def __repr__(self) -> str:
        return f"Copula({self.marginals}, {self.correlation.tolist()})"

    def parts(self) -> list[Marginal]:
        """Each input's quantiles. Internal."""
        each = [marginals_of(marginal) or [] for marginal in self.marginals]
        if not each or any(len(own) != 1 for own in each):
            raise TypeError(f"A Copula takes a list of distributions of one variable each; got {self.marginals!r}.")
        return [own[0] for own in each]
