"""A mesh size or a time step as a fidelity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import finite, one_of, positive, whole
from mfbo.fidelities.levelled import (
    LevelledFidelity,
    checked_costs,
    checked_list,
    checked_name,
    distinct,
    position_of,
)
from mfbo.models import AdditiveFidelityGP

_CODES_OF_A_RANGE = 4
_COUNTS_OF_A_RANGE = 13  # These include the former.
_TABULATED = 129


class Discretization(LevelledFidelity):
    """A fidelity parameter that is a mesh size or a time step. Smaller is finer, and 0 is the exact solution.

    It can also be a number of cells or steps, for which larger is finer. See `finer`.

    Args:
        name: The keyword argument through which the simulator receives this parameter.
        values: The sizes that can be run, in any order.
        costs: The cost of a run at each of `values`, or a function of the size. With `None`, a study learns the costs.
        bounds: `(finest, coarsest)`. Give this instead of `values` to allow any size in a range.
        target: The size that the goal is about. The default is the finest size, and 0 asks for the exact solution.
        finer: "smaller", or "larger" for a whole number of cells or steps. With "larger", a model sees the reciprocal
            of the number, `bounds` is `(fewest, most)`, and the exact solution is `target=math.inf`. The default is
            "larger" if the values are whole numbers and the stated costs rise with them.
        resumes: Whether the simulator can continue a finished run, as with epochs or iterations. Going further at the
            same inputs then costs only the difference.

    Examples:
        >>> mesh = mfbo.Discretization("h", [0.1, 0.4, 0.2], costs=lambda h: h**-2, target=0)
        >>> study = mfbo.Study({"x": (0, 1)}, mesh, goal=mfbo.Emulate(), budget=1000, initial=[4, 2, 1], seed=0)
        >>> sorted(trial.params["h"] for trial in study.ask(7))
        [0.1, 0.2, 0.2, 0.4, 0.4, 0.4, 0.4]
    """

    model_class = AdditiveFidelityGP

    def __init__(
        self,
        name: str,
        values: Sequence[float] | None = None,
        costs: Sequence[float] | Callable[[float], float] | None = None,
        *,
        bounds: tuple[float, float] | None = None,
        target: float | None = None,
        finer: str | None = None,
        resumes: bool = False,
    ) -> None:
        self.resumes = bool(resumes)
        one_of(finer, (None, "smaller", "larger"), "finer")
        self.finer = finer or ("larger" if _rises(values if bounds is None else bounds, costs) else None)
        self._counts: list[int] = []
        self.name = checked_name(name)
        self.values: list[float] | None = None
        self.bounds: tuple[float, float] | None = None
        self.costs = None
        self._formula = costs if callable(costs) else None
        if (values is None) != (bounds is None) and self.finer == "larger":
            self._set_counts(values, bounds, costs)
        elif values is not None and bounds is None:
            self._set_values(values, costs)
        elif bounds is not None and values is None:
            self._set_range(bounds, costs)
        else:
            raise ValueError("Give either values (a list of step sizes) or bounds (a range), not both.")
        if self._counts:
            self.target = (
                self._counts[-1] if target is None else target if target == math.inf else whole(target, "target", 1)
            )
        else:
            self.target = self.codes[-1] if target is None else finite(target, "target")
        if self.target < 0:
            raise ValueError(f"target cannot be negative; got {target}.")
        self.target_code = 1 / self.target if self._counts else self.target
        self.exact_codes = [0.0] if self.codes[-1] and not self.resumes else []
        table = list(self.cost_table().values()) if self.costs_known else [0.0]
        if table[-1] < table[0]:
            raise ValueError(
                f"The finest {name} costs {table[-1]:g} and the coarsest {table[0]:g}. Finer must be dearer. "
                'For a whole number of cells or steps, pass finer="larger".'
            )

    def __repr__(self) -> str:
        sizes = f"{self.values}" if self.bounds is None else f"bounds={self.bounds}"
        return f"Discretization({self.name!r}, {sizes}, costs={self.costs}, target={self.target})"

    @property
    def choices(self) -> list[float] | None:
        if self._counts:
            return [1 / count for count in self._counts]
        return list(self.codes) if self.bounds is None else None

    def encode(self, value: Any) -> float:
        if self._counts:
            return 0.0 if value == math.inf else 1 / whole(value, self.name, 1)
        size = finite(value, self.name)
        if size < 0:
            raise ValueError(f"{self.name} cannot be negative; got {value!r}.")
        i = position_of(size, self.values or [])
        return size if i is None else self.codes[i]

    def decode(self, code: float) -> Any:
        if self._counts:
            return round(1 / code) if code else math.inf
        return self.values[self.codes.index(code)] if self.values and code in self.codes else code

    def in_user_units(self, codes: Tensor) -> Tensor:
        return codes.reciprocal().round() if self._counts else codes

    def cost(self, code: float) -> float:
        if isinstance(self.costs, list) and code in self.codes:
            return float(self.costs[self.codes.index(code)])
        if self._formula is not None:
            return positive(
                self._formula(self.decode(code) if self._counts else code), f"The cost at {self.decode(code)!r}"
            )
        point = torch.tensor([code], dtype=torch.float64, device="cpu")
        return float(self.cost_function(point)(point))

    def cost_table(self) -> dict[float, float]:
        if self.bounds is None:
            return super().cost_table()
        if self._counts:
            return {1 / count: self.cost(1 / count) for count in self._counts}
        # A range is tabulated, so that any Python callable gives a cost with a gradient.
        return {code: self.cost(code) for code in np.geomspace(*self.bounds[::-1], _TABULATED).tolist()}

    def distances(self, codes: Tensor) -> Tensor:
        return codes / self.codes[0]

    def model_arguments(self) -> dict[str, Any]:
        return {"target": self.target_code, "levels": list(self.codes)}

    def may_be_run(self, run: Sequence[float]) -> bool:
        in_range = min(self.codes) * (1 - 1e-9) <= run[-1] <= max(self.codes) * (1 + 1e-9)
        return run[-1] in self.codes or (self.bounds is not None and in_range)

    def design_codes(self, count: int | None) -> list[float]:
        if self.bounds is None or count is None:
            return list(self.codes)
        coarsest, finest = self.codes[0], self.codes[-1]
        between = [coarsest * (finest / coarsest) ** (i / (count - 1)) for i in range(1, count - 1)]
        between = [1 / round(1 / code) if self._counts else code for code in between]
        return [coarsest, *between, finest][:count]

    def nearest_code(self, code: float) -> float:
        if self.bounds is None or code == 0:
            return code
        return min(self.codes, key=lambda known: abs(math.log(known / code)))

    def _set_values(self, values: Any, costs: Any) -> None:
        listed = distinct(checked_list(values, "values"))
        if min(finite(v, "A step size") for v in listed) < 0:
            raise ValueError(f"Step sizes cannot be negative; got {listed}.")
        self.values = sorted(listed, reverse=True)
        self.codes = [float(v) for v in self.values]
        if costs is not None:
            given = checked_costs(costs, listed)
            self.costs = [given[listed.index(v)] for v in self.values]

    def _set_counts(self, values: Any, bounds: Any, costs: Any) -> None:
        """A range is represented by whole numbers that grow by a steady ratio."""
        given = [whole(value, f"A number of {self.name}", 1) for value in checked_list(bounds or values, "values")]
        if bounds is None:
            self.values = self._counts = sorted(distinct(given))  # type: ignore[assignment]
            self.codes = [1 / count for count in self._counts]
            listed = None if costs is None else checked_costs(costs, given)
            self.costs = listed and [listed[given.index(count)] for count in self._counts]
            return
        if len(given) != 2 or given[0] >= given[1] or not (costs is None or callable(costs)):
            raise ValueError(f"bounds must be (fewest, most), with costs as a callable of the number; got {bounds}.")
        self.bounds, self.costs = (given[0], given[1]), costs
        self._counts, few = (
            sorted(set(np.geomspace(*self.bounds, n).round().astype(int).tolist()))
            for n in (_COUNTS_OF_A_RANGE, _CODES_OF_A_RANGE)
        )
        self.codes = [1 / count for count in few]

    def _set_range(self, bounds: Any, costs: Any) -> None:
        finest, coarsest = (positive(b, "A bound on the step size") for b in bounds)
        if finest >= coarsest:
            raise ValueError(f"bounds must be (finest, coarsest), in increasing order; got {bounds}.")
        if costs is not None and not callable(costs):
            raise TypeError("With bounds, costs must be a callable of the step size.")
        self.bounds = (finest, coarsest)
        self.costs = costs
        self.codes = np.geomspace(coarsest, finest, _CODES_OF_A_RANGE).tolist()


def _rises(values: Any, costs: Any) -> bool:
    """Whether these are whole numbers, of which the largest costs more than the smallest."""
    try:
        counts = [whole(value, "", 1) for value in values]
        prices = dict(zip(counts, checked_costs(costs, counts), strict=True))
    except (TypeError, ValueError):
        return False
    return prices[max(counts)] > prices[min(counts)]
