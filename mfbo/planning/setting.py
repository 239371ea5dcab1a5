"""A study's arguments, checked."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import one_of, positive, whole
from mfbo.fidelities import Fidelities
from mfbo.fitting.fit import METHODS
from mfbo.goals import Accuracy, Emulate, Exceedance
from mfbo.goals.optimum import Optimum
from mfbo.goals.rules import Rules
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP
from mfbo.numerics.devices import working_device
from mfbo.numerics.random import Seed, as_integer
from mfbo.planning.step import OwnAcquisition, OwnSurrogate
from mfbo.space.fidelity import Fidelity, Level
from mfbo.space.outputs import MAX_MODELLED
from mfbo.space.space import Space, checked_space
from mfbo.store.trial import SINGLE_OUTPUT

_ORDINARY_KRIGING = {
    "nu": 2.5,
    "trend": "constant",
    "hedged": False,
    "wide_priors": False,
    "jitter": False,
    "warp": None,
    "wild_runs": False,
}

SEEDS = 2**32
"""Seeds that differ by a multiple of this have the same `shared_seed`."""


def published_options(goal: object, fidelity: Fidelity) -> dict[str, object]:
    """Stroh et al. and Picheny et al. both use a Matérn 5/2 kernel and an unknown constant mean, and nothing more."""
    if isinstance(goal, Accuracy) or (isinstance(goal, Emulate) and goal.method == "es-loo"):
        return {}  # These have only their papers' models.
    if not isinstance(goal, Exceedance | Emulate | Optimum):
        raise ValueError(
            'model_options="published" is for the goals of the four papers: Exceedance, Emulate, Minimize, Maximize '
            f"and Accuracy; got {type(goal).__name__}."
        )
    if fidelity.model_class is AutoregressiveGP:
        return _ORDINARY_KRIGING | {"link": "linear", "unlinked": False}
    if fidelity.model_class is AdditiveFidelityGP:
        return _ORDINARY_KRIGING | {"bends": False, "noise_prior": "exchangeable"}
    return dict(_ORDINARY_KRIGING)


@dataclass(frozen=True)
class Setting(Space):
    """All that defines a study, but for its goal.

    Attributes:
        design_budget: The budget that the study began with. Default sizes follow it, so that extending a
            study changes none.
        device: That of large models and their criteria, and of all that a user is handed. Runs, costs and the search
            stay on the CPU, so that they make the device wait as seldom as can be.
        gradients: Whether runs give slopes, or the fidelity values at which they do.
        modelled: The outputs that have a model.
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
    surrogate: OwnSurrogate | None
    acquisition: OwnAcquisition | None
    rules: Rules
    gradients: bool | list[Level] = False
    modelled: tuple[str, ...] = (SINGLE_OUTPUT,)

    def about(self, *names: str) -> Self:
        """The same setting, for a goal that is about these outputs."""
        if len(set(names)) > MAX_MODELLED:
            raise ValueError(f"A goal may be about at most {MAX_MODELLED} outputs; got {len(set(names))}.")
        return replace(self, modelled=tuple(dict.fromkeys(names)))

    def gives_slopes(self, code: float) -> bool:
        """Whether a run at this fidelity is said to."""
        return self.gradients if isinstance(self.gradients, bool) else code in map(self.fidelity.encode, self.gradients)

    def options(self) -> dict[str, Any]:
        """The keywords for a model's constructor. Each call gives a copy of any kernel of the user's."""
        categories = {"categorical_features": self.inputs.category_counts} if self.inputs.categories else {}
        return {"bounds": self.bounds, **categories, **copy.deepcopy(self.model_options)}

    @property
    def shared_seed(self) -> int:
        """For the starts of fits and searches, and for quadrature. An experiment's repetitions have the same."""
        return self.seed % SEEDS

    @cached_property
    def cheapest(self) -> float:
        """The cost of the cheapest run, or zero if that is not known."""
        return self.fidelity.cheapest

    @cached_property
    def bounds(self) -> Tensor:
        """The model's box, with the fidelity column if it has one."""
        return self.fidelity.model_bounds(self.inputs.bounds)


def _checked_gradients(gradients: Any, fidelity: Fidelity) -> bool | list[Level]:
    if gradients is None or isinstance(gradients, bool | np.bool_):
        return bool(gradients)
    if not fidelity.codes:
        raise ValueError(f"gradients must be True or False, since the study has no levels to list; got {gradients!r}.")
    listed = list(gradients) if isinstance(gradients, list | tuple | np.ndarray) else [gradients]
    try:
        return [fidelity.decode(fidelity.encode(level)) for level in listed] or False
    except (TypeError, ValueError) as error:
        raise ValueError(f"gradients must be True, False or a list of fidelity values. {error}") from None


def _checked_setting(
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
    surrogate: OwnSurrogate | None,
    acquisition: OwnAcquisition | Rules | None,
    gradients: bool | Sequence[Level] | Level = False,
) -> Setting:
    """The setting, or an error that names the argument at fault."""
    one_of(noisy, (False, True), "noisy")
    one_of(inference, ("auto", *METHODS), "inference")
    rules, acquisition = (acquisition, None) if isinstance(acquisition, Rules) else (Rules(), acquisition)
    is_a_function = callable(acquisition) and not isinstance(acquisition, torch.nn.Module | type)
    if not (acquisition is None or is_a_function or (isinstance(acquisition, str) and acquisition == "random")):
        raise TypeError(f'acquisition must be a function of a model and a step, or "random"; got {acquisition!r}.')
    if isinstance(surrogate, torch.nn.Module | type) or not (surrogate is None or callable(surrogate)):
        raise TypeError(f"surrogate must be a function from a step to a fitted model; got {surrogate!r}.")
    if surrogate is not None and (model_options or refit != 1 or inference not in ("auto", "map")):
        warnings.warn("With a surrogate of your own, model_options, refit and inference are ignored.", stacklevel=4)
    sizes = None
    if initial is not None:
        sizes = tuple(whole(n, "Each entry of initial", 0) for n in np.atleast_1d(initial).tolist())
    setting = Setting(
        **{field.name: getattr(space, field.name) for field in fields(Space)},
        budget=0.0 if budget == 0 else positive(budget, "budget"),
        design_budget=float(budget),
        noisy=bool(noisy) or space.fidelity.is_noisy,
        initial=sizes,
        seed=as_integer(seed),
        device=working_device(device),
        inference=inference,
        refit=whole(refit, "refit", 0),
        model_options=dict(model_options or {}),
        surrogate=surrogate,
        acquisition=acquisition,
        rules=rules,
        gradients=_checked_gradients(gradients, space.fidelity),
    )
    if space.fidelity.resumes and not space.fidelity.costs_known:
        raise ValueError("With resumes=True, state the costs. A run is charged the difference between two of them.")
    if 0 < setting.budget < setting.cheapest:
        raise ValueError(f"The budget of {budget:g} is below the cost of the cheapest run, {setting.cheapest:g}.")
    return setting


def setting_of(arguments: Mapping[str, Any]) -> Setting:
    """The setting of `Study`'s arguments by name."""
    given = {name: value for name, value in arguments.items() if name != "goal"}
    inputs, fidelity, *rest = (given.pop(name) for name in ("inputs", "fidelity", "outputs", "allowed", "candidates"))
    if isinstance(fidelity, list | tuple):
        fidelity = fidelity[0] if len(fidelity) == 1 else Fidelities(fidelity)
    space = checked_space(inputs, fidelity, *rest)
    if isinstance(given["model_options"], str):
        one_of(given["model_options"], ("published",), "model_options, unless it is a dict,")
        given["model_options"] = published_options(arguments["goal"], space.fidelity)
    return _checked_setting(space, **given)
