"""The model of one output, for a goal that is about several, or for a user who asks about one that it ignores."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.models import CurveComponents, MultiOutputGP
from mfbo.models.diagnostics import Diagnostics
from mfbo.models.outputs.stacking import fit_together
from mfbo.numerics.random import derive
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.ensembles import sampling
from mfbo.planning.modelling.surrogate import Surrogate
from mfbo.planning.planner import Planner
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting

_CURVE_SAMPLES = 16
_DECADE = 10.0


class Response(Planner):
    """One number.

    Args:
        thresholds: As `Planner.thresholds` returns them.
        sign: 1 or -1 if its highest or its lowest run may decide the answer.
    """

    takes_precision = True

    def __init__(self, setting: Setting, thresholds: Sequence[float] = (), sign: float = 0.0) -> None:
        super().__init__(setting)
        self._thresholds = list(thresholds)
        self._sign = sign

    def thresholds(self) -> list[float]:
        return self._thresholds

    def decisive_rows(self, history: History) -> list[int]:
        at_target = self.at_target(history)
        if not (self._sign and at_target.any()):
            return []
        return [int((self._sign * history.y).where(at_target, -torch.inf).argmax())]

    def result(self, history: History, memory: Memory) -> Result:
        raise NotImplementedError

    def fits(self, history: History, memory: Memory) -> list[tuple[Surrogate, History, Memory]]:
        """The jobs of `Surrogate.all_fitted`."""
        return [(self.surrogate, history, memory)]


class Curve(Response):
    """A curve, whose components all have one form, so that they are fitted as one batch.

    It remembers each component's fit under "components". The components turn a little with each run, so those
    are only where the next fit starts.
    """

    takes_precision = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        plain = {
            "warp": None,
            "jitter": not setting.noisy,
            "link": "linear",
            "trend": "constant",
            "unlinked": False,
            "wild_runs": False,
        }
        given = {name: value for name, value in setting.model_options.items() if value != "auto"}
        self._warp = given.pop("warp", "auto")
        self._each = replace(setting, model_options=plain | given, refit=1)
        self._responses: list[Response] = []
        self._known: tuple[History, CurveComponents] | None = None
        self._sampled: tuple[Any, Any] | None = None

    def components(self, history: History) -> CurveComponents:
        """A positive curve whose points typically vary by over a decade is taken in logarithms."""
        if history.finished == 0:
            raise StudyError(f"No run has given {self.setting.label!r} yet, so there is no model.")
        if self._known is None or not self._known[0].has_the_runs_of(history):
            y, warp = history.y, self._warp
            if warp == "auto":
                warp = "log" if (y > 0).all() and (y.amax(dim=0) / y.amin(dim=0)).median() > _DECADE else None
            self._known = (
                history,
                CurveComponents(y, self.at_target(history), warp=None if warp in (False, "none") else warp),
            )
        return self._known[1]

    def fits(self, history: History, memory: Memory) -> list[tuple[Surrogate, History, Memory]]:
        scores, stored = self.components(history).scores, memory.setdefault("components", [])
        self._responses += [Response(self._each) for _ in range(scores.shape[-1] - len(self._responses))]
        stored[:] = [*stored, *({} for _ in scores.T)][: scores.shape[-1]]
        histories = [replace(history, y=column, variance=history.variance[:, 0]) for column in scores.T]
        return [(each.surrogate, *rest) for each, *rest in zip(self._responses, histories, stored, strict=False)]  # type: ignore[misc]

    def model(self, history: History, memory: Memory) -> Any:
        """Of the components."""
        members = [model for model, _ in Surrogate.all_fitted(self.fits(history, memory))]
        method, samples = sampling(self.setting, members[0])
        if self._sampled is None or self._sampled[0] is not members[0]:
            copies = copy.deepcopy(members)
            if samples:
                fit_together(
                    copies, method, derive(self.setting.seed, 4, history.finished), starts=1, samples=_CURVE_SAMPLES
                )
            self._sampled = (members[0], MultiOutputGP(*copies))
        return self._sampled[1]

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        found = self.components(history).estimate(self.model(history, memory), self.setting.at_target(inputs))
        return Prediction(**{name: values.numpy() for name, values in found._asdict().items()})

    def diagnostics(self, history: History, memory: Memory) -> Diagnostics:
        """Those of the component that varies most."""
        scores = self.components(history).scores
        found = self.diagnosed(self.model(history, memory).models[int(scores.square().sum(dim=0).argmax())], history)
        count = scores.shape[-1]
        return replace(
            found, choices=[f"The curve is modelled through {count} component(s). These figures are the largest's."]
        )

    def check_model_options(self, X: Tensor) -> None:
        Response(self._each).check_model_options(X)


def response_of(setting: Setting, output: str, thresholds: Sequence[float] = (), sign: float = 0.0) -> Response:
    own = setting.about(output)
    return Curve(own) if setting.outputs.size(output) else Response(own, thresholds, sign)
