"""A study finds power laws by itself, and its warps have no exploding tails."""

import math

import numpy as np
import pytest
import torch
from botorch.test_functions.multi_fidelity import AugmentedHartmann

import mfbo
from mfbo.designs import maximin_lhs
from mfbo.models import AutoregressiveGP, FractionGP, KrigingGP, fit_surrogate, select_model
from mfbo.problems.power_laws import PowerLaw
from tests.support import at, close, rand, tensor

BEAM = {"p": (1, 5), "l": (1, 3), "e": (60, 210), "b": (0.05, 0.2), "h": (0.1, 0.4)}
PIPE = {"q": (0.01, 0.1), "d": (0.05, 0.3), "l": (10, 200), "nu": (5e-7, 5e-6), "k": (1e-5, 1e-3)}
PLANE, POSITIVE = {"x": (0, 1), "y": (0, 1)}, {"a": (1, 9), "b": (0.1, 2)}


def beam(p, length, e, b, h):
    return 4 * p * length**3 / (e * b * h**3) + 3 * p * length / (e * b * h)


def pipe(q, d, length, nu, k):
    return 0.88 * (k / d + 17 * math.pi * d * nu / q) ** 0.25 * length * q**2 / (math.pi**2 * d**5)


def within(box, shares):
    low, high = np.array(list(box.values())).T
    return low + (high - low) * np.asarray(shares)


def study_of(formula, box, shares, inputs=None, **options):
    study = mfbo.Study(inputs or box, goal=mfbo.Emulate(), budget=3, seed=0, **options)
    for run in within(box, shares):
        study.add(dict(zip(box, run, strict=True)), formula(*run))
    return study


def predicted(study, formula, box):
    X = within(box, np.random.default_rng(0).random((500, len(box))))
    return study.predict(X), formula(*X.T)


def relative_error(study, formula, box):
    found, truth = predicted(study, formula, box)
    return np.median(abs(found.mean / truth - 1))


@pytest.mark.parametrize(("formula", "box"), [(beam, BEAM), (pipe, PIPE)])
def test_a_formula_is_within_twice_the_error_that_marked_inputs_give(formula, box):
    marked = {name: mfbo.Real(*bounds, log=True) for name, bounds in box.items()}
    errors = [
        [relative_error(study_of(formula, box, maximin_lhs(19, 5, seed), own), formula, box) for own in (None, marked)]
        for seed in range(5)
    ]
    found, told = np.exp(np.log(errors).mean(axis=0))
    assert found < 2 * told < 0.03


@pytest.mark.parametrize("sign", [1, -1])
def test_the_centre_of_a_limit_on_a_ratio_is_found_and_named(sign):
    def limit(a, b):
        return sign * (7 - a**3 / b)

    study = study_of(limit, POSITIVE, maximin_lhs(12, 2, 0))
    assert relative_error(study, limit, POSITIVE) < 1e-3
    assert study.diagnose().choices[:2] == [
        'The output is modelled through the warp "shifted-log". '
        f"That is the logarithm of its distance from {7 * sign}.",
        "These inputs are modelled in logarithms: a, b.",
    ]


def test_an_input_that_is_no_power_moves_back_towards_its_own_scale():
    box = {"a": (1, 5), "k": (0.5, 4), "t": (1, 3)}
    study = study_of(lambda a, k, t: a * np.exp(-k) * t**2, box, maximin_lhs(18, 3, 0))
    a, k, t = study.model.powers.power.tolist()
    assert abs(a) + abs(t) < 0.01 and 0.2 < k < 1.02
    assert f"a, k (nearer to its power {k:.1f}), t." in study.diagnose().choices[1]


def test_the_result_does_not_depend_on_the_inputs_units():
    def error(unit):
        box = {name: (low * unit, high * unit) for name, (low, high) in PIPE.items()}

        def formula(*inputs):
            return pipe(*(each / unit for each in inputs))

        return relative_error(study_of(formula, box, maximin_lhs(19, 5, 0), inference="map"), formula, box)

    assert error(1e6) == pytest.approx(error(1), rel=0.05)


def test_inputs_that_are_marked_or_are_no_power_from_zero_get_no_power_and_the_choice_can_be_turned_off():
    box = {"a": (10, 900), "b": (0.1, 2), "c": (0, 1)}
    arguments = (
        lambda a, b, c: a**3 / b * np.exp(c),
        box,
        maximin_lhs(14, 3, 0),
        box | {"a": mfbo.Real(10, 900, log=True)},
    )
    assert study_of(*arguments).model.powers.columns == [1]
    assert study_of(*arguments, model_options={"log_inputs": False}).model.powers is None
    with pytest.raises(ValueError, match='log_inputs must be False or "auto"'):
        study_of(*arguments, model_options={"log_inputs": [1]})


@pytest.mark.parametrize(
    "others", [[(0.15, 0.6), (0.45, 0.35), (0.3, 0.9), (0.6, 0.15)], maximin_lhs(4, 2, 0).tolist()]
)
def test_a_product_with_bounds_from_zero_is_found_from_runs_along_one_edge(others):
    box, edge = {"w": (0, 80), "d": (0, 40)}, [(share, 0.02) for share in (0.9, 0.92, 0.95, 0.97)]
    study = study_of(lambda w, d: w * d, box, edge + others)
    found = study.predict([80, 40])
    assert found.lower[0] <= 3200 <= found.upper[0] and found.mean[0] == pytest.approx(3200, rel=0.01)
    assert abs(study.predict([0, 20]).mean[0]) < 1


def test_a_lone_large_value_is_no_outlier_among_values_that_span_decades():
    box = dict.fromkeys("abc", (0, 1))
    runs = [*maximin_lhs(13, 3, 0).tolist(), (0.98, 0.97, 0.99)]
    options = {"warp": None, "log_inputs": False}
    assert study_of(lambda a, b, c: (a * b * c) ** 2, box, runs, model_options=options).model.wild_runs == []


def test_log_inputs_must_not_be_negative():
    X = at(1 + rand(8, 2) * tensor([1, -2]), 1)
    for columns in ([1], [2], [0, 0]):
        with pytest.raises(ValueError, match=r"Those are \[0\]"):
            AutoregressiveGP(X, X[:, :1], levels=[1, 2], log_inputs=columns)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_plugin_finds_it_and_a_state_dict_carries_it(dtype):
    X, Z = (1 + 4 * rand(count, 2, seed=count).to(dtype) for count in (14, 50))
    Y, truth = (1 - each[:, :1] ** 2 / each[:, 1:] for each in (X, Z))
    model = fit_surrogate(KrigingGP, X, Y, 0 * Y)
    close(model.posterior(Z).mean, truth, rtol=0.01, atol=0.01)
    options = {"hedged": True, "jitter": True, "trend": "learned", "wide_priors": True}
    other = KrigingGP(X, Y, 0 * Y, warp="shifted-log", log_inputs=[0, 1], **options)
    other.load_state_dict(model.state_dict())
    close(other.posterior(Z).mean, model.posterior(Z).mean, rtol=1e-3, atol=1e-3)
    assert select_model(KrigingGP, X, Y, 0 * Y).powers is None


@pytest.mark.parametrize(
    "fidelity",
    [
        mfbo.Levels("f", [0.2, 0.1], [0.3, 1]),
        mfbo.Discretization("f", [0.2, 0.1], [0.3, 1]),
        mfbo.Fraction("f", [0.5, 1], [0.3, 1]),
        [mfbo.Discretization("f", [0.2, 0.1], [0.5, 1]), mfbo.Discretization("g", [0.2, 0.1], [0.5, 1])],
    ],
    ids=["levels", "mesh", "fraction", "two parameters"],
)
def test_it_is_found_at_each_kind_of_fidelity(fidelity):
    study = mfbo.Study(POSITIVE, fidelity, goal=mfbo.Emulate(), budget=12, seed=0, inference="map")
    study.run(lambda a, b, f, g=0: a**3 / b * (1 + 0.1 * f + 0.1 * g), progress=False)
    assert study.model.powers.columns == [0, 1] and study.model.warp.name == "log"


def test_a_resumed_study_and_a_repetition_make_the_same_runs(tmp_path):
    def formula(a, b):
        return a**3 / b + 40 * b / a

    options = {"goal": mfbo.Emulate(), "budget": 14, "seed": 0, "inference": "map"}
    whole = mfbo.Study(POSITIVE, **options)
    whole.run(formula, progress=False)
    while trials := (study := mfbo.Study(POSITIVE, path=tmp_path / "s.db", **options)).ask():
        study.tell(trials[0], formula(**trials[0].params))
    assert whole.model.powers is not None and [t.params for t in study.trials] == [t.params for t in whole.trials]
    curves = mfbo.run_lockstep(
        lambda X: formula(*X.unbind(-1)),
        POSITIVE,
        repetitions=3,
        error=lambda model, repetitions: repetitions,
        **options,
    )
    assert curves.X[0] == pytest.approx(np.array([list(trial.params.values()) for trial in whole.trials]), rel=1e-2)


def test_generated_power_laws_are_learned_far_better_than_without_logarithms():
    def ratio(problem):
        def formula(*inputs):
            return problem.truth(torch.tensor(np.stack(inputs, axis=-1))).numpy()

        box, shares = problem.inputs, maximin_lhs(4 * problem.d + 6, problem.d, 0)
        studies = (study_of(formula, box, shares, model_options=own) for own in ({}, {"log_inputs": False}))
        return np.divide(*(relative_error(study, formula, box) for study in studies))

    assert np.exp(np.mean([np.log(ratio(PowerLaw(seed))) for seed in range(0, 10, 2)])) < 1 / 3


def test_a_narrow_ridge_gets_a_bound_that_someone_can_use():
    def ridge(x, y):
        return np.exp(-81 * (x - y) ** 2 - 8.1 * (x + y - 1) ** 2)

    runs = [(0, 0), (0.05, 0.33), (0.23, 0.68), (0.32, 0.05), (0.47, 0.91), (0.58, 0.56), (0.83, 0.27), (0.86, 0.72)]
    assert 1 < predicted(study_of(ridge, PLANE, runs), ridge, PLANE)[0].upper.max() < 5


@pytest.mark.parametrize("seed", range(4))
def test_samples_of_a_logarithm_stay_near_the_responses_size(seed):
    X, bounds = rand(24, 7, seed=seed), tensor([[0] * 7, [1] * 7])
    Y = -AugmentedHartmann().to(X)(X).unsqueeze(-1)
    posterior = fit_surrogate(FractionGP, X, Y, 0 * Y, bounds=bounds).posterior(at(rand(500, 1, 6, seed=9), 1))
    with mfbo.numerics.random.forked(0):
        assert posterior.rsample(torch.Size([64])).max() < 3 * 3.32


def test_a_lone_run_near_a_peak_is_kept_and_one_that_dwarfs_the_others_is_not():
    def peak(x, y):
        return np.exp(-5 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))

    runs = [
        (0, 0.97),
        (0, 1),
        (0.05, 0.55),
        (0.23, 0.21),
        (0.29, 0.96),
        (0.56, 0.05),
        (0.69, 0.58),
        (0.77, 0.85),
        (0.98, 0.36),
    ]
    study = study_of(peak, PLANE, runs)
    found, truth = predicted(study, peak, PLANE)
    assert study.model.wild_runs == [] and np.mean((found.lower <= truth) & (truth <= found.upper)) > 0.9
    assert study_of(lambda x, y: peak(x, y) - 30 * (x == 0.69), PLANE, runs).model.wild_runs == [6]


@pytest.mark.slow
def test_meshes_that_converge_slowly_get_an_error_bar_that_holds():
    meshes = mfbo.Discretization("h", [1 / 10, 1 / 20, 1 / 40, 1 / 80], [1, 2, 4, 8], target=0)
    study, x = mfbo.Study({"x": (0, 1)}, meshes, goal=mfbo.Emulate(), budget=90, seed=0), np.linspace(0, 1, 50)
    study.run(lambda x, h: math.sin(4 * x) + 0.5 * (1 + x) * h**0.2, progress=False)
    found = study.predict(x[:, None])
    assert ((found.lower <= np.sin(4 * x)) & (np.sin(4 * x) <= found.upper)).all() and found.std.max() < 0.1
