"""The models of the four papers, as `model_options`."""

from mfbo.goals import Accuracy, Emulate, Exceedance
from mfbo.goals.optimum import Optimum
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP
from mfbo.space.fidelity import Fidelity

_ORDINARY_KRIGING = {
    "nu": 2.5,
    "trend": "constant",
    "hedged": False,
    "wide_priors": False,
    "jitter": False,
    "warp": None,
    "wild_runs": False,
}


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
