"""Emukit's and SMT's autoregressive models, set up as in their tutorials.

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


def main():
    warnings.simplefilter("ignore")
    np.random.seed(0)
    job = json.load(sys.stdin)
    center, scale = np.mean(job["values"][0]), np.std(job["values"][0])
    values = [(np.array(y)[:, None] - center) / scale for y in job["values"]]
    seconds, predict = {"Emukit": emukit, "SMT": smt}[job["peer"]]([np.array(X) for X in job["designs"]], values)
    mean, variance = predict(np.array(job["test"]))
    std = np.sqrt(np.maximum(variance.ravel(), 0))
    print(
        json.dumps(
            {"mean": (center + scale * mean.ravel()).tolist(), "std": (scale * std).tolist(), "seconds": seconds}
        )
    )


if __name__ == "__main__":
    main()
