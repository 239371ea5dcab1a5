"""Distributions, as a study's file names them."""

import difflib
import math
from typing import Any

from scipy import stats

from mfbo.checks import finite
from mfbo.space.marginals import MOMENT_FAMILIES, with_moments

_SPELLINGS = {"log-normal": "lognormal", "log_normal": "lognormal", "gaussian": "normal", "truncated": "normal"}


def named_distribution(family: Any, keys: dict[str, Any], where: str) -> Any:
    """One of `MOMENT_FAMILIES` by its mean and std, a uniform or truncated normal one, or any of SciPy's."""
    family = _SPELLINGS.get(str(family), str(family))
    numbers = {key: finite(value, f"{key} in {where}") for key, value in keys.items()}
    given = set(numbers)
    if family == "uniform" and given == {"low", "high"}:
        return stats.uniform(numbers["low"], numbers["high"] - numbers["low"])
    if family in MOMENT_FAMILIES and given == {"mean", "std"}:
        return with_moments(family, numbers["mean"], numbers["std"])
    if family == "normal" and given - {"low", "high"} == {"mean", "std"} and numbers["std"] > 0:
        ends = (numbers.get("low", -math.inf), numbers.get("high", math.inf))
        return stats.truncnorm(
            *((end - numbers["mean"]) / numbers["std"] for end in ends), numbers["mean"], numbers["std"]
        )
    scipys = {
        name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
    }
    if family not in (*scipys, *MOMENT_FAMILIES):
        near = "".join(
            f" Did you mean {name!r}?" for name in difflib.get_close_matches(family, [*MOMENT_FAMILIES, *scipys], 1)
        )
        raise ValueError(f"There is no distribution {family!r}, which {where} names.{near}")
    if family not in scipys:
        cut = ", and low or high to truncate it" * (family == "normal")
        raise ValueError(f"A {family} distribution takes mean and a positive std{cut}; {where} has {numbers}.")
    source = scipys[family]
    shapes = {name.lower(): name for name in (source.shapes or "").replace(",", " ").split()}
    optional = ["loc", "scale"] if isinstance(source, stats.rv_continuous) else ["loc"]
    if not set(shapes) <= given <= {*shapes, *optional}:
        raise ValueError(
            f"SciPy's {family} takes {', '.join([*shapes.values(), *optional])}; {where} has {sorted(given)}."
        )
    return source(**{shapes.get(key, key): value for key, value in numbers.items()})
