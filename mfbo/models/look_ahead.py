"""A clear error where one of BoTorch's look-ahead criteria is given an ensemble."""

import inspect

from botorch.exceptions import UnsupportedError

_INSTEAD = {
    "botorch.acquisition.knowledge_gradient": "KnowledgeGradientSUR",
    "botorch.acquisition.multi_step_lookahead": "KnowledgeGradientSUR",
    "botorch.acquisition.max_value_entropy_search": "MaxValueEntropySUR",
}
_DEPTH = 6


def refuse_look_ahead_over_ensemble() -> None:
    """Raise an error if the caller is such a criterion, which would otherwise fail later on a shape.

    They ask a model nothing that would tell them apart from the criteria that work, so the call stack is read.
    """
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            return
        if instead := _INSTEAD.get(frame.f_globals.get("__name__", "")):
            raise UnsupportedError(
                f"BoTorch's look-ahead criteria cannot average over an ensemble. Use mfbo.acquisition.{instead}, "
                'which does, or a point estimate: mfbo.fit(copy.deepcopy(model)), or a Study with inference="map".'
            )
        frame = frame.f_back
