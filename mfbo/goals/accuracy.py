"""The cheapest emulator of the exact solution for a given accuracy: a stacking design."""

from collections.abc import Callable

from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition import VarianceSUR
from mfbo.acquisition.rate import Guided
from mfbo.checks import one_of, positive
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.scope import Needs, Scope
from mfbo.models import MultiLevelGP
from mfbo.models.moments import Estimate
from mfbo.optim.stacking import Stack, norm_points
from mfbo.report.answers import Bound
from mfbo.report.result import Prediction
from mfbo.space.columns import with_fidelity
from mfbo.space.space import Space


class Accuracy(ScopedGoal):
    """The goal of emulating the exact solution to within a tolerance, at the least cost.

    The study's `Discretization` lists the meshes that may be used, and the simulator must be deterministic. In your own
    loop, use a `MultiLevelGP` whose levels are step sizes, and get the design from `mfbo.optim.stacking_runs`.

    Args:
        tolerance: The largest acceptable error, in the output's units.
        norm: How the error over the input box is measured: "l2" is the root mean squared error, and "sup" is the
            largest error.
        alpha: The order of convergence, if it is known. Otherwise it is estimated, which takes three levels.
        output: The name of the output to emulate, if the study has several.

    Examples:
        >>> mesh = mfbo.Discretization("h", [0.5, 0.25, 0.125, 0.0625], lambda h: 1 / h, target=0)
        >>> study = mfbo.Study({"x": (0, 1)}, mesh, goal=mfbo.Accuracy(0.1), budget=500, seed=0, inference="map")
        >>> study.run(lambda x, h: x**2 + h**2, progress=False).details["met"]
        True
    """

    def __init__(
        self, tolerance: float, norm: str = "l2", *, alpha: float | None = None, output: str | None = None
    ) -> None:
        one_of(norm, ("l2", "sup"), "norm")
        self.tolerance = positive(tolerance, "tolerance")
        self.norm = norm
        self.alpha = None if alpha is None else positive(alpha, "alpha")
        self.output = output

    def needs(self, space: Space) -> Needs:
        if space.inputs.categories or space.pool is not None:
            raise ValueError(
                "Accuracy's bounds are for continuous inputs, so it takes no categories or candidates. Use "
                "Emulate(tolerance=...)."
            )
        return Needs((space.outputs.scalar(self.output),))

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        """The drop in the emulation error. Whether a finer mesh is needed is for the design to say."""
        (member,), space = scope.members(model, *scope.needs.outputs), scope.space
        return Guided(VarianceSUR(member, space.at_target(space.sample(512, seed))))

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Bound:
        stack, failing = self.stack(model, scope, seed), scope.failing_share()
        return Bound(
            bound=stack.error, norm=self.norm, alpha=stack.alpha, is_steady=stack.is_steady, failing_share=failing
        )

    def prediction(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        mean, std, bound = self.stack(scope.reported(), scope, 0).at(inputs)
        fields = {"mean": mean, "std": std, "bound": bound, "lower": mean - 1.96 * std, "upper": mean + 1.96 * std}
        return Prediction(**{name: values.numpy() for name, values in fields.items()})

    def estimator(self, model: Model, scope: Scope) -> Callable[[Tensor], Estimate]:
        """From `n x d` inputs to the mean and the interval of `prediction`. Internal."""
        stack = self.stack(model, scope, 0)

        def estimate(inputs: Tensor) -> Estimate:
            mean, std, _ = stack.at(inputs)
            return Estimate(mean, std, mean - 1.96 * std, mean + 1.96 * std)

        return estimate

    def stack(self, model: Model, scope: Scope, seed: int) -> Stack:
        """The model's interpolator, with its errors over the inputs where runs finish. Internal."""
        (member,), points = scope.members(model, *scope.needs.outputs), norm_points(scope.space, self.norm, seed)
        if not isinstance(member, MultiLevelGP):
            raise TypeError(f"Accuracy needs a MultiLevelGP whose levels are step sizes; got {type(member).__name__}.")
        if scope.failures is not None:
            points = points[scope.failures.allowed(with_fidelity(points, member.levels[0]))]
        return Stack.of(member, points, self.norm, self.alpha)
