"""Emukit's and SMT's models, set up as in their tutorials.

This is a script of its own, with JSON in and out, so that it can run in an environment without torch.
"""

import json
import sys
import time
import warnings

import numpy as np


def emukit(designs, values):
    import GPy
    from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

    start, count = time.perf_counter(), len(designs)
    kernel = LinearMultiFidelityKernel([GPy.kern.RBF(designs[0].shape[1], ARD=True) for _ in designs])
    model = GPyLinearMultiFidelityModel(*convert_xy_lists_to_arrays(designs, values), kernel, n_fidelities=count)
    for likelihood in model.mixed_noise.likelihoods_list:
        likelihood.fix(0)
    wrapper = GPyMultiOutputWrapper(model, count, n_optimization_restarts=5, verbose_optimization=False)
    wrapper.optimize()
    return time.perf_counter() - start, lambda X: wrapper.predict(np.column_stack([X, np.full(len(X), count - 1)]))


def smt(designs, values):
    from smt.applications import MFK

    start = time.perf_counter()
    model = MFK(theta0=[1.0] * designs[0].shape[1], print_global=False)
    for level, (X, y) in enumerate(zip(designs, values, strict=True)):
        model.set_training_values(X, y, name=level if level < len(designs) - 1 else None)
    model.train()
    return time.perf_counter() - start, lambda X: (model.predict_values(X), model.predict_variances(X))


def nargp(designs, values):
    import GPy
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.models.non_linear_multi_fidelity_model import (
        NonLinearMultiFidelityModel,
        make_non_linear_kernels,
    )

    start, count = time.perf_counter(), len(designs)
    kernels = make_non_linear_kernels(GPy.kern.RBF, count, designs[0].shape[1], ARD=True)
    X, Y = convert_xy_lists_to_arrays(designs, values)
    model = NonLinearMultiFidelityModel(
        X, Y, count, kernels, optimization_restarts=5, n_samples=100 // (count - 1) ** 3
    )
    for level in model.models:
        level.Gaussian_noise.variance.fix(0)
    model.optimize()
    return time.perf_counter() - start, lambda X: model.predict(np.column_stack([X, np.full(len(X), count - 1)]))


def answer(job):
    np.random.seed(0)
    center, scale = np.mean(job["values"][0]), np.std(job["values"][0])
    values = [(np.array(y)[:, None] - center) / scale for y in job["values"]]
    peer = {"Emukit": emukit, "SMT": smt, "NARGP": nargp}[job["peer"]]
    seconds, predict = peer([np.array(X) for X in job["designs"]], values)
    mean, variance = predict(np.array(job["test"]))
    std = np.sqrt(np.maximum(variance.ravel(), 0))
    return {"mean": (center + scale * mean.ravel()).tolist(), "std": (scale * std).tolist(), "seconds": seconds}


def answer_or_none(job):
    try:
        return answer(job)
    except (np.linalg.LinAlgError, ValueError):
        return None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps([answer_or_none(job) for job in json.load(sys.stdin)]))
