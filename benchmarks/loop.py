"""A user's own loop, made of public calls alone."""

import torch

import mfbo


def loop(simulator, goal, bounds, levels, cost, budget, seed):
    """The last model, the goal's answer and the number of runs. The fidelity is the last column."""
    (low, high), d, model = bounds[:, :-1], bounds.shape[-1] - 1, None
    design = zip(levels, mfbo.designs.nested_lhs([2 * d + 2, 3] if levels[1:] else [d + 2], d, seed), strict=True)
    X = torch.cat([torch.nn.functional.pad(low + (high - low) * U, (0, 1), value=level) for level, U in design])
    Y, options = simulator(X), {"levels": levels, "bounds": bounds, "seed": seed}
    while True:
        model = mfbo.models.fit_surrogate(mfbo.models.AutoregressiveGP, X, Y, 0 * Y, warm_start=model, **options)
        rate = mfbo.acquisition.MaxRateSUR(goal.acquisition(model, bounds, seed=len(X)), cost)
        left = budget - float(cost(X).sum())
        run = mfbo.optim.choose_runs(rate, bounds, levels=levels, budget=left, avoid=X, seed=len(X))
        if len(run) == 0:
            return model, goal.answer(model, bounds, seed), len(X)
        X, Y = torch.cat([X, run]), torch.cat([Y, simulator(run)])
