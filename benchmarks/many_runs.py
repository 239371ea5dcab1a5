"""Very many cheap runs: the second solver against GPBoost (`pip install gpboost`), and studies that buy them in blocks.

    python -m benchmarks.many_runs

Times are of the processor, on one thread.
"""

import itertools
import resource
import time
import warnings
from unittest import mock

import numpy as np
import torch
from botorch.test_functions import Hartmann

import mfbo
from benchmarks.common import options, table
from mfbo.models import AutoregressiveGP
from mfbo.models.moments import predicted

DEAR = 100


def response(x, is_dear):
    """Hartmann's function of six inputs is the cheap level. The dear one adds a smooth part."""
    cheap = Hartmann(6, negate=True)(x)
    return 1.2 * cheap + 0.3 * (2 * x[..., 0] + x[..., 1]).sin() * (1 + x[..., 2]) if is_dear else cheap


def data(cheap):
    generator = torch.Generator().manual_seed(0)
    low, high, test = (torch.rand(n, 6, generator=generator, dtype=torch.float64) for n in (cheap, DEAR, 2000))
    X = torch.cat([at(low, 0), at(high, 1)])
    return X, torch.cat([response(low, False), response(high, True)]), at(test, 1), response(test, True)


def at(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


def ours(X, y, test):
    model = mfbo.fit(AutoregressiveGP(X, y[:, None], 0 * y[:, None], levels=[0, 1]))
    model.belief()
    return time.process_time(), *predicted(model, test)


def exact(X, y, test):
    """Conditioned on every run. Its hyperparameters are fitted to the same subset, as a study's are."""
    with mock.patch("mfbo.models.joint.MANY_SITES", 10_000):
        return ours(X, y, test)


def gpboost(X, y, test):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=X.numpy(),
        cov_function="ar1_mf_matern_ard",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_parallel_threads=1,
    )
    model.fit(y.numpy(), X=np.ones(len(y)))
    fitted = time.process_time()
    found = model.predict(
        gp_coords_pred=test.numpy(), X_pred=np.ones(len(test)), predict_var=True, predict_response=False
    )
    return fitted, torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])


def measured(solver, cheap):
    X, y, test, truth = data(cheap)
    start = time.process_time()
    fitted, mean, variance = solver(X, y, test)
    errors, peak = (mean - truth).abs(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    covered = float((errors < 1.96 * variance.sqrt()).double().mean())
    times = [fitted - start, time.process_time() - fitted]
    return [solver.__name__, f"{cheap:,}", *times, float(errors.square().mean().sqrt()), covered, peak]


def study(goal, ratio, seed, budget):
    fidelity = mfbo.Levels("level", [0, 1], [1 / ratio, 1])
    own = mfbo.Study({f"x{i}": (0, 1) for i in range(6)}, fidelity, goal=goal, budget=budget, seed=seed)
    start = time.process_time()
    result = own.run(lambda level, **x: float(response(torch.tensor([[*x.values()]]).double(), level)), progress=False)
    seconds, (*_, test, truth) = time.process_time() - start, data(1)
    if result.X is None:
        error = float(np.sqrt(np.mean((own.predict(test[:, :6]).mean - truth.numpy()) ** 2)))
    else:
        error = -float(response(result.X.reshape(1, -1)[:, :6], True))
    return [type(goal).__name__, ratio, seed, seconds, *(runs for runs, _ in own.spend.values()), own.spent, error]


def main():
    args = options(__doc__, None, ["sizes", "exact", "peer", "blocks"], peer_size=100_000, seeds=1, budget=20)
    warnings.simplefilter("ignore")
    cases = {
        "sizes": [(ours, 10_000), (ours, 100_000)],
        "exact": [(ours, 5000), (exact, 5000)],
        "peer": [(gpboost, args.peer_size)],
    }
    if chosen := [case for part in args.only for case in cases.get(part, [])]:
        header = ["Solver", "Cheap runs", "Fit, s", "Predict, s", "RMSE", "Coverage", "Peak so far, GB"]
        table(header, itertools.starmap(measured, chosen))
    if "blocks" in args.only:
        chosen = itertools.product([mfbo.Emulate(), mfbo.Maximize()], (10, 10_000), range(args.seeds), [args.budget])
        header = ["Goal", "Ratio", "Seed", "Time, s", "Cheap runs", "Dear runs", "Spent", "RMSE, or -value"]
        table(header, itertools.starmap(study, chosen))


if __name__ == "__main__":
    main()
