import numpy as np
import pytest
import torch

import mfbo
from mfbo.acquisition import MultiLevelPseudoExpectedImprovement
from mfbo.models import KrigingGP, MultiLevelGP
from mfbo.problems import Forrester
from tests.support import at, close, grid


def lockstep(goal, **options):
    problem, calls = Forrester(), []

    def error(model):
        return (model.posterior(at(grid(50), 2)).mean[..., 0] - problem.truth(grid(50))).square().mean(dim=-1).sqrt()

    def simulator(X):
        calls.append(X.shape)
        return problem.evaluate(X)

    options = {"goal": goal, "budget": 8, "initial": [6, 3], "repetitions": 4, "error": error, "seed": 0} | options
    return mfbo.run_lockstep(simulator, problem.inputs, problem.fidelity, **options), calls


@pytest.mark.parametrize(
    "goal", [mfbo.Exceedance(10), mfbo.Emulate(), mfbo.Minimize(), mfbo.Minimize("knowledge-gradient")]
)
@pytest.mark.slow
def test_each_repetition_has_its_own_design_and_spends_its_own_budget(goal):
    curves, calls = lockstep(goal)
    assert calls[0] == (4, 9, 2) and len(calls) == curves.cost.shape[1] and len({X[0, 0] for X in curves.X}) == 4
    for X, y, cost in zip(curves.X, curves.y, curves.cost, strict=True):
        assert np.where(X[:, 1] == 2, 1, 0.25).sum() == cost[-1] == 8 and len(np.unique(X, axis=0)) == len(X)
        assert Forrester().evaluate(torch.tensor(X)).numpy() == pytest.approx(y)
    low, middle, high = curves.band([4.5, 8])
    assert middle[1] < middle[0] and (low <= high).all() and np.isnan(curves.at(4)).all() and "median" in str(curves)


def with_models(simulator, inputs, fidelity, repetitions=3, **options):
    """The curves of some repetitions, and the last model that had them all."""
    models = []

    def error(model):
        models.append(model)
        return torch.zeros(getattr(model, "models", [model])[0].batch_shape)

    curves = mfbo.run_lockstep(simulator, inputs, fidelity, repetitions=repetitions, error=error, seed=0, **options)
    return curves, [model for model in models if getattr(model, "models", [model])[0].batch_shape == (repetitions,)]


def same_hyperparameters(single, batch, row):
    state = batch.state_dict()
    own = {name: value for name, value in single.state_dict().items() if name in state}
    single.load_state_dict(
        {name: state[name][row] if state[name].dim() > own[name].dim() else state[name] for name in own}
    )
    return single


@pytest.mark.parametrize("costs", [[1, 4], [1, 2, 4]])
@pytest.mark.slow
def test_es_loo_partners_its_runs_and_values_them_as_each_repetitions_own_model_would(costs):
    levels = list(range(1, len(costs) + 1))

    def simulator(X):
        return (7 * X[..., 0]).sin() + X[..., 1] ** 2 + (3 * X[..., 0] * X[..., 1] * X[..., 2]).cos()

    goal, box = mfbo.Emulate("es-loo", random_every=4), {"a": (0, 1), "b": (0, 1)}
    initial = [8, 4, 3][: len(costs)]
    curves, models = with_models(simulator, box, mfbo.Levels("l", levels, costs), goal=goal, budget=66, initial=initial)
    bounds, candidates = models[0].bounds[0, :, :2], at(mfbo.designs.maximin_lhs(9, 2, 0), 2)
    uneven = [step for step, model in enumerate(models) if not model.runs.present.all()]
    assert uneven
    step = uneven[-1]
    together = MultiLevelPseudoExpectedImprovement(models[step], bounds, costs)
    for row, (X, y) in enumerate(zip(curves.X, curves.y, strict=True)):
        spent = np.array(costs)[X[:, 2].astype(int) - 1].cumsum()
        assert spent[-1] == curves.cost[row, -1] == 66 and len(np.unique(X, axis=0)) == len(X)
        X, y = (torch.tensor(a[spent <= curves.cost[row, step]]) for a in (X, y))
        single = MultiLevelGP(X, y[:, None], levels=levels, bounds=bounds)
        alone = MultiLevelPseudoExpectedImprovement(same_hyperparameters(single, models[step], row), bounds, costs)
        close(models[step].posterior(candidates).mean[row], single.posterior(candidates).mean, atol=1e-5)
        close(together(candidates[:, None, None])[:, row], alone(candidates[:, None]), rtol=0.1, atol=0.5)
        for errors, own, part in zip(together.es_loo, alone.es_loo, models[step].parts, strict=True):
            close(errors[row][part.runs.present[row]].sort().values, own.sort().values, atol=1e-3)


@pytest.mark.parametrize(
    ("variance", "resumes", "refit"), [(0.01, False, 0), (0.01, True, 1), (None, False, 1), (None, True, 1)]
)
def test_eqi_goes_back_to_good_points_and_its_batch_is_each_repetitions_own_model(variance, resumes, refit):
    generator = torch.Generator().manual_seed(0)

    def simulator(X):
        noise = torch.randn(X.shape[:-1], generator=generator, dtype=X.dtype).to(X) * (0.01 / X[..., 1]).sqrt()
        return (X[..., 0] - 0.3) ** 2 + noise

    steps, goal = mfbo.Precision("steps", variance, resumes=resumes), mfbo.Minimize(increment=2, initial_steps=2)
    curves, models = with_models(
        simulator, {"x": (0, 1)}, steps, goal=goal, budget=56, initial=6, refit=refit, repetitions=6
    )
    assert (curves.cost[:, -1] == 56).all() and len({len(np.unique(X[:, 0])) for X in curves.X}) > 1
    misses = [abs(np.median(X[6:, 0]) - 0.3) for X in curves.X]
    assert np.median(misses) < 0.15 and (max(misses) < 0.3 or refit == 0)  # The first fit may be too smooth.
    for row, (X, y) in enumerate(zip(curves.X, curves.y, strict=True)):
        assert len(np.unique(X[:, 0])) < len(X)
        rows = list({x: i for i, x in enumerate(X[:, 0])}.values()) if resumes else slice(None)
        X, Y = torch.tensor(X[rows]), torch.tensor(y[rows])[:, None]
        noise = {"train_Yvar": variance / X[:, 1:]} if variance else {"noise_scale": 1 / X[:, 1:]}
        single = same_hyperparameters(KrigingGP(X[:, :1], Y, hedged=True, trend="learned", **noise), models[-1], row)
        close(models[-1].posterior(grid(9)).mean[row], single.posterior(grid(9)).mean, atol=1e-6)


def two_outputs(X):
    x, y, is_cheap = X[..., 0], X[..., 1], X[..., 2] == 1
    return torch.stack([(x - 1) ** 2 + y**2, x**2 + y**2 + 0.1 * is_cheap], dim=-1)


@pytest.mark.parametrize(
    "goal",
    [mfbo.Minimize(output="far", subject_to=["near <= 0.25"]), mfbo.Pareto(["far", "near"]), mfbo.Emulate()],
    ids=["limits", "front", "emulate"],
)
@pytest.mark.slow
def test_goals_with_several_outputs_run_in_lockstep(goal):
    box, levels = {"x": (-1, 2), "y": (-1, 1)}, mfbo.Levels("l", [1, 2], [0.5, 1])
    options = {"goal": goal, "budget": 11, "initial": [8, 3], "outputs": ["far", "near"]}
    curves, models = with_models(two_outputs, box, levels, **options)
    assert (curves.cost[:, -1] == 11).all() and models[-1].num_outputs == 2
    for X, Y in zip(curves.X, curves.y, strict=True):
        assert two_outputs(torch.tensor(X)).numpy() == pytest.approx(Y)
        if isinstance(goal, mfbo.Minimize):
            assert X[-1] == pytest.approx([0.5, 0, 2], abs=0.1)
        elif isinstance(goal, mfbo.Pareto):
            assert np.median(np.abs(X[11:, 1])) < 0.3


@pytest.mark.slow
def test_a_rare_event_a_pool_and_categories_run_in_lockstep():
    normal = {"a": mfbo.Normal(0, 1), "b": mfbo.Normal(0, 1)}
    curves, _ = with_models(lambda X: X.sum(dim=-1), normal, None, goal=mfbo.Exceedance(7.0), budget=10, initial=6)
    assert all(np.abs(y[6:] - 7).min() < 0.5 for y in curves.y)
    pool = {"x": [i / 40 for i in range(41)]}
    options = {"goal": mfbo.Minimize(), "budget": 9, "initial": 4}
    curves, _ = with_models(lambda X: (X[..., 0] - 0.3) ** 2, ["x"], None, candidates=pool, **options)
    assert all(set(X[:, 0]) <= set(pool["x"]) and len(set(X[:, 0])) == 9 and 0.3 in X for X in curves.X)
    mixed = {"x": (0, 1), "kind": mfbo.Categorical(["a", "b", "c"])}
    curves, _ = with_models(lambda X: X[..., 0] + (X[..., 1] != 1), mixed, None, **options | {"initial": 6})
    assert all(set(X[:, 1]) == {0, 1, 2} and y.min() < 0.01 for X, y in zip(curves.X, curves.y, strict=True))


def test_in_lockstep_the_last_dear_run_is_made_even_if_no_cheap_one_is_left_to_make():
    curves = mfbo.run_lockstep(
        lambda X: (X[..., 0] - X[..., 1]).square(),
        {"k": mfbo.Integer(0, 3)},
        mfbo.Levels("code", ["rough", "full"], [0.2, 1]),
        goal=mfbo.Minimize(),
        budget=4.4,
        initial=[4, 2],
        repetitions=2,
        error=lambda model: torch.zeros(model.batch_shape),
        seed=0,
    )
    assert curves.cost[:, -1] == pytest.approx([3.8, 3.8])
