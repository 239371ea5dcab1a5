"""BoTorch's L-BFGS-B on several independent problems, which are evaluated together."""

import functools
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from botorch.generation import gen
from botorch.optim.utils import minimize_with_timeout
from threadpoolctl import ThreadpoolController

from mfbo.optim.concert import in_concert

Problems = Callable[[np.ndarray, list[int]], tuple[np.ndarray, np.ndarray]]
"""From the vectors of the problems at some positions, and those positions, to their values and gradients."""

_LINE_SEARCH = 6  # Evaluations. SciPy counts them against the limit only once a line search has ended.


def minimize_each(
    problems: Problems, first: np.ndarray, upper: np.ndarray, evaluations: int, tolerance: float
) -> np.ndarray:
    """Where each search ends, from `problems x k` vectors and between zero and k upper bounds.

    BoTorch has a batched routine for the versions of SciPy that it knows. SciPy's own takes the same steps.
    """
    bounds, ends, count = [(0.0, end) for end in upper.tolist()], first.copy(), 0
    shared = {"maxls": _LINE_SEARCH, "ftol": tolerance}

    def counted(vectors: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        nonlocal count
        count += 1
        return problems(vectors, batch_indices)

    def stop_when_spent(_: object) -> None:
        if count > evaluations:
            raise StopIteration

    def alone(row: int, function: Callable[[np.ndarray], object]) -> None:
        options = shared | {"maxfun": evaluations, "gtol": 0.0}
        objective = cast(Callable[..., float], function)  # With `jac`, it returns its gradient too.
        found = minimize_with_timeout(
            objective, first[row], method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        ends[row] = found.x

    def together(asked: Mapping[int, np.ndarray]) -> list[object]:
        return list(zip(*problems(np.stack(list(asked.values())), list(asked)), strict=True))

    with _thread_pools().limit(limits=1, user_api="blas"):  # On L-BFGS-B's tiny matrices, threads only cost time.
        if gen.get_reasons_against_fast_path("L-BFGS-B", with_grad=True, minimize_options={}, timeout_sec=None):
            in_concert([functools.partial(alone, row) for row in range(len(first))], together)
            return ends
        options = shared | {"pgtol": 0.0, "factr": None, "pass_batch_indices": True}
        return gen.fmin_l_bfgs_b_batched(counted, first, bounds, callback=stop_when_spent, **options)[0]


_thread_pools = functools.cache(ThreadpoolController)  # Finding the libraries takes as long as three evaluations.
