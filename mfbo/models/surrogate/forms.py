"""The forms that a model of some data can take, and their odds before the data are seen."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

from mfbo.checks import one_of
from mfbo.numerics.fitted import FITTED

CHOICES = ("jitter", "warp", "link", "trend", "unlinked", "wild_runs", "log_inputs", "inside_only")
"""The options that are chosen from the data, unless they are given."""


@dataclass(frozen=True)
class Form:
    """The plain model by default. `wild_runs` are rows that are left out, as are all far runs if `inside_only`."""

    jitter: bool = False
    warp: str | None = None
    link: str = "linear"
    trend: str = "constant"
    unlinked: tuple[float, ...] = ()
    wild_runs: tuple[int, ...] = ()
    log_inputs: tuple[int, ...] = ()
    inside_only: bool = False

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """From `as_data`, or from a user's options."""
        own: dict[str, Any] = {name: fields[name] for name in CHOICES if name in fields}
        for name in ("jitter", "inside_only"):
            one_of(own.get(name, False), (False, True), name)
            own[name] = bool(own.get(name))
        one_of(own.get("link", "linear"), ("linear", "reversed", "nonlinear"), "link")
        if own.get("warp") in (False, "none"):
            own["warp"] = None
        for name in ("unlinked", "wild_runs", "log_inputs"):
            if not isinstance(own.get(name) or (), Sequence):
                raise ValueError(f"{name} must be a list, or False for none; got {own[name]!r}.")
            own[name] = tuple(sorted(own.get(name) or ()))
        return cls(**own)

    @property
    def suits_a_batch(self) -> bool:
        """Whether each model of a batch is then just what it would be alone. A batch shares its warp's own numbers."""
        return self.warp in (None, "log") and not (self.wild_runs or self.inside_only)

    def log_odds(self, runs: int) -> float:
        """Against the plain form, before the data are seen."""
        warp = FITTED["odds_log" if self.warp == "log" else "odds_warp"] + FITTED["odds_warp_per_run"] * runs
        return (
            FITTED["odds_nonlinear"] * (self.link == "nonlinear")
            + FITTED["odds_reversed"] * (self.link == "reversed")
            + FITTED["odds_log_inputs"] * bool(self.log_inputs)
            + FITTED["odds_wild"] * len(self.wild_runs)
            + warp * (self.warp is not None)
        )

    def as_data(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}
