"""A question about a simulator."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.rate import Guided
from mfbo.goals.box import in_a_box
from mfbo.goals.scope import Needs, Scope
from mfbo.models.adapter import unchanging
from mfbo.numerics.random import Seed, as_integer, on_cpu
from mfbo.report.answers import Answer
from mfbo.report.result import Prediction, Result
from mfbo.report.wording import in_words
from mfbo.space.columns import floating
from mfbo.space.space import Space


class Goal(ABC):
    """The base class of goals. A goal is a question about a simulator.

    Given a model and its bounds, a goal says how much a run is worth and what the answer is. To ask your own question,
    subclass it and write `acquisition` and `answer`. The subclass then works in `Study` and in `run_lockstep`, which
    pass each method only the keywords that it takes. If the goal is about a single output, name that in an attribute
    `output`.

    Examples:
        >>> middle = torch.tensor([[0.5]], dtype=torch.float64)
        >>> class Middle(mfbo.Goal):
        ...     def acquisition(self, model, bounds, X_pending=None, seed=None):
        ...         return mfbo.acquisition.VarianceSUR(model, middle, X_pending=X_pending)
        ...     def answer(self, model, bounds, seed=None):
        ...         return mfbo.Result(value=model.posterior(middle).mean.item())
        >>> study = mfbo.Study({"x": (0, 1)}, goal=Middle(), budget=5, initial=4, seed=0, inference="map")
        >>> round(study.run(lambda x: x**2, progress=False).value, 2)
        0.25
    """

    @abstractmethod
    def acquisition(
        self,
        model: Model,
        bounds: Tensor,
        X_pending: Tensor | None = None,
        seed: Seed = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> AcquisitionFunction:
        """Build the acquisition function that says how much a run is worth, without regard to its cost.

        Args:
            model: A model that is fitted to the runs so far. It may be a batch of models.
            bounds: The `2 x d` bounds, including any fidelity column.
            X_pending: `p x d` runs that are under way. The gain is then what a run adds to theirs.
            seed: The seed of any random choices.
            inputs: The names of the model's inputs, for a goal that refers to them. The default is x0, x1 and so on.
            outputs: The names of the model's outputs. The default is y0, y1 and so on.

        Returns:
            An acquisition function whose value is the logarithm of the gain. `MaxRateSUR` divides it by a cost.
        """

    @abstractmethod
    def answer(
        self,
        model: Model,
        bounds: Tensor,
        seed: Seed = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> Result:
        """Read the answer from a model. The arguments are those of `acquisition`.

        Returns:
            The answer, with its error bar.
        """

    def needs(self, space: Space) -> Needs:
        """What it asks of the runs and of their model, or an error if it cannot be asked in this space. Internal."""
        output = getattr(self, "output", None)
        return Needs((space.outputs.named(output),) if isinstance(output, str) else tuple(space.outputs.names))

    def settled_value(self, model: Model, scope: Scope, seed: int) -> float | None:
        """The answer, if it meets the tolerance. Internal."""
        return None

    def prediction(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        """One of its outputs at `n x d` inputs, at the target fidelity. Internal."""
        found = scope.estimate(scope.reported(), output, inputs)
        return Prediction(**{name: values.numpy() for name, values in found._asdict().items()})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class ScopedGoal(Goal):
    """One of mfbo's own goals. Its attributes are its arguments, so one can serve many studies.

    It reads a `Scope`, which a study passes, and which otherwise follows from the model and the box. For a model that
    does not say which fidelity a question is about, both methods take `target_fidelities`, as `{column: value}`.
    """

    @abstractmethod
    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        """What `acquisition` returns, with no run pending. Internal."""

    @abstractmethod
    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Answer:
        """The answer as figures. A rough one need only have its `error` and its `value`. Internal."""

    def result(self, model: Model, scope: Scope, seed: int) -> Result:
        """The answer in words, as `answer` returns it. Internal."""
        return in_words(self.solve(model, scope, seed), scope.space, getattr(self, "tolerance", None))

    @torch.no_grad()
    def settled_value(self, model: Model, scope: Scope, seed: int) -> float | None:
        """The point estimate is asked first, because it is quick and seldom the more cautious."""
        tolerance = scope.needs.tolerance or 0.0
        if self.solve(model, replace(scope, reported=lambda: model), seed, is_rough=True).error > tolerance:
            return None
        answer = self.solve(model, scope, seed)
        return answer.value if answer.error <= tolerance else None

    @on_cpu
    def acquisition(
        self,
        model: Model,
        bounds: Tensor,
        X_pending: Tensor | None = None,
        seed: Seed = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        scope: Scope | None = None,
    ) -> AcquisitionFunction:
        """Build the acquisition function whose value is the logarithm of a run's gain, without regard to its cost.

        The arguments that are not listed here are those of `Goal.acquisition`.

        Args:
            target_fidelities: The target fidelity, as `{column: value}`. The default is a multi-fidelity model's own
                target.
            scope: What a study passes to describe itself. Leave it out in your own loop.
        """
        if scope is None:
            model, scope = in_a_box(model, bounds, inputs, outputs, target_fidelities, self.needs)
            if getattr(self, "levels", None) is not None:
                warnings.warn("A goal's levels apply only in a study. Pass them to choose_runs.", stacklevel=3)
        with unchanging(model):
            gain = self.gain(model, scope, as_integer(seed))
        if X_pending is not None and X_pending.numel():
            gain.set_X_pending(X_pending)
        return gain

    @on_cpu
    def answer(
        self,
        model: Model,
        bounds: Tensor,
        seed: Seed = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        scope: Scope | None = None,
    ) -> Result:
        """Read the answer from a model, as a `Result` with its error bar. The arguments are those of `acquisition`."""
        if scope is None:
            model, scope = in_a_box(model, bounds, inputs, outputs, target_fidelities, self.needs)
        if scope.runs.inputs.dim() > 2:
            raise ValueError("answer takes one model, not a batch. In lockstep, `error` can be given each answer.")
        with unchanging(model), torch.no_grad():
            return self.result(model, scope, as_integer(seed)).with_rows(lambda X: X.to(floating(bounds)))
