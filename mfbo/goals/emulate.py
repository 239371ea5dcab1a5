"""The best emulator of the whole response for a budget."""

from collections.abc import Sequence
from typing import Any

from mfbo.checks import one_of, positive, whole
from mfbo.goals.es_loo import EsLooOptions, EsLooPlanner
from mfbo.goals.variance import TotalVariancePlanner, VariancePlanner
from mfbo.planning.goal import Goal
from mfbo.planning.planner import Planner
from mfbo.planning.setting import Setting


class Emulate(Goal):
    """The whole response at the target fidelity.

    Args:
        method: "variance" is MR-SUR on the integrated variance. "es-loo" is multi-level ES-LOO,
            for deterministic simulators, which makes each upper run with a partner one level down.
        tolerance: Stop early once the estimated root mean squared error is this small.
        levels: The fidelity values allowed after the initial design. The default is all.
        same_level: For ES-LOO, keep the runs of one `ask` at the level of its first.
        random_every: For ES-LOO, make every so many-th choice a random point at an upper level. 0 is never.
        edge_points, published: As for `MultiLevelPseudoExpectedImprovement`.
        output: One of the study's outputs, or a list of them. The default is all.
    """

    def __init__(
        self,
        method: str = "variance",
        *,
        tolerance: float | None = None,
        levels: Sequence[Any] | None = None,
        same_level: bool = False,
        random_every: int = 10,
        edge_points: int = 0,
        published: bool = False,
        output: str | Sequence[str] | None = None,
    ) -> None:
        one_of(method, ("variance", "es-loo"), "method")
        self.method = method
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.levels = None if levels is None else list(levels)
        self.same_level = bool(same_level)
        self.random_every = whole(random_every, "random_every", 0)
        self.edge_points = whole(edge_points, "edge_points", 0)
        self.published = bool(published)
        self.output = output if output is None or isinstance(output, str) else list(output)

    def planner(self, setting: Setting) -> Planner:
        wanted = [self.output] if isinstance(self.output, str) else self.output or setting.outputs.names
        setting = setting.about(*map(setting.outputs.named, wanted))
        if len(setting.modelled) > 1 or setting.outputs.size(setting.modelled[0]):
            if self.method != "variance":
                raise ValueError('ES-LOO takes one output that is no curve. Pass output=, or use method="variance".')
            return TotalVariancePlanner(setting, self.levels, self.tolerance)
        if self.method == "variance":
            return VariancePlanner(setting, self.levels, self.tolerance)
        options = EsLooOptions(self.same_level, self.random_every, self.edge_points, self.published)
        return EsLooPlanner(setting, self.levels, self.tolerance, options)
