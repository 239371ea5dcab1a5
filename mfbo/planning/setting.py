"""A study's arguments, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import one_of, positive, whole
from mfbo.fitting.fit import METHODS
from mfbo.numerics.devices import working_device
from mfbo.numerics.random import Seed, as_integer
from mfbo.space.outputs import MAX_MODELLED
from mfbo.space.space import Space
from mfbo.store.trial import SINGLE_OUTPUT


@dataclass(frozen=True)
class Setting(Space):
    """All that defines a study, but for its goal.

    Attributes:
        design_budget: The budget that the study began with. Default sizes follow it, so that extending a
            study changes none.
        device: That of the models and the criteria. Runs, costs and the search stay on the CPU, so that they make
            the device wait as seldom as can be.
        modelled: The outputs that the goal is about.
    """

    budget: float
    design_budget: float
    noisy: bool
    initial: tuple[int, ...] | None
    seed: int
    device: torch.device
    inference: str
    refit: int
    model_options: dict[str, Any]
    modelled: tuple[str, ...] = (SINGLE_OUTPUT,)

    def about(self, *names: str) -> Self:
        """The same setting, for a goal that is about these outputs."""
        if len(set(names)) > MAX_MODELLED:
            raise ValueError(f"A goal may be about at most {MAX_MODELLED} outputs; got {len(set(names))}.")
        return replace(self, modelled=tuple(dict.fromkeys(names)))

    @property
    def label(self) -> str:
        """What messages call the first of the modelled outputs."""
        return self.outputs.label(self.modelled[0])

    @cached_property
    def cheapest(self) -> float:
        """The cost of the cheapest run, or zero if that is not known."""
        return self.fidelity.cheapest

    @cached_property
    def bounds(self) -> Tensor:
        """The model's box, with the fidelity column if it has one."""
        return self.fidelity.model_bounds(self.inputs.bounds)

    def at_target(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as the model's points at the target fidelity."""
        return self.fidelity.at_target(inputs)


def checked_setting(
    space: Space,
    *,
    budget: float,
    noisy: bool,
    initial: int | Sequence[int] | None,
    seed: Seed,
    device: str | torch.device | None,
    inference: str,
    refit: int,
    model_options: Mapping[str, Any] | None,
) -> Setting:
    """The setting, or an error that names the argument at fault."""
    one_of(noisy, (False, True), "noisy")
    one_of(inference, ("auto", *METHODS), "inference")
    sizes = None
    if initial is not None:
        sizes = tuple(whole(n, "Each entry of initial", 0) for n in np.atleast_1d(initial).tolist())
    setting = Setting(
        **{field.name: getattr(space, field.name) for field in fields(Space)},
        budget=0.0 if budget == 0 else positive(budget, "budget"),
        design_budget=float(budget),
        noisy=bool(noisy) or space.fidelity.counts_steps,
        initial=sizes,
        seed=as_integer(seed),
        device=working_device(device),
        inference=inference,
        refit=whole(refit, "refit", 0),
        model_options=dict(model_options or {}),
    )
    if 0 < setting.budget < setting.cheapest:
        raise ValueError(f"The budget of {budget:g} is below the cost of the cheapest run, {setting.cheapest:g}.")
    return setting
