"""Forms are weighed by their evidence: which way a link runs, and whether far runs belong to the response."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import mfbo
from benchmarks import priors
from mfbo.core.place import through_torch
from mfbo.designs import maximin_lhs
from mfbo.fitting.evidence import log_evidence
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.models import AutoregressiveGP, KrigingGP, fit_surrogate
from mfbo.numerics import fitted
from mfbo.numerics.random import sobol
from mfbo.problems import Generated
from tests.support import at, close, rand, tensor

PLANE = {"a": (0, 1), "b": (0, 1)}


def test_laplaces_evidence_is_near_the_integral_over_the_prior():
    X = rand(25, 1)
    Y = (9 * X).sin() + (31 * X).cos()
    target = LogPosterior(mfbo.fit(KrigingGP(X, Y, 0 * Y + 1e-3, nu=1.5), seed=0), "map")
    axis = torch.linspace(-4, 4, 201, dtype=torch.float64)
    heights = target(torch.cartesian_prod(axis, axis).to(X))
    integral = heights.logsumexp(dim=0) + math.log(0.04**2 / (2 * math.pi))
    assert heights.max() > integral + 2
    close(log_evidence(target), integral, atol=0.15)


def test_a_fit_finds_the_smooth_peak_that_the_rough_terms_hide():
    cheap, dear = mfbo.designs.nested_lhs([20, 7], 1, 2)
    X = torch.cat([at(cheap, 0), at(dear, 1)])
    x = X[:, :1]
    Y = (6 * x - 2) ** 2 * (12 * x - 4).sin()
    Y = Y.where(X[:, 1:] == 1, Y / 2 + 10 * x - 10)
    options = {"levels": [0, 1], "hedged": True, "jitter": True, "trend": "learned", "wide_priors": True}
    targets = [LogPosterior(mfbo.fit(AutoregressiveGP(X, Y, 0 * Y, **options), seed=seed), "map") for seed in range(8)]
    heights = torch.stack([target(target.hyperparameters.read()) for target in targets])
    assert heights.max() - heights.min() < 5


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_runs_at_the_exact_fidelity_are_weighed_without_a_warning():
    X = torch.cat([at(rand(8, 1), 0.5), at(rand(4, 1, seed=1), 1)])
    Y = (5 * X[:, :1]).sin() + X[:, 1:]
    assert log_evidence(LogPosterior(mfbo.models.FractionGP(X, Y, 0 * Y, hedged=True), "map")).isfinite()


def smooth(X):
    return (4 * X[:, :1]).sin() * (3 * X[:, 1:2]).cos() + X[:, :1]


def rough(X):
    return 0.4 * (11 * X[:, :1] + 7 * X[:, 1:2]).sin() * (9 * X[:, 1:2]).cos()


def two_levels(cheap, dear):
    inputs = maximin_lhs(40, 2, 0)
    return torch.cat([at(inputs, 0), at(inputs[:20], 1)]), torch.cat([cheap(inputs), dear(inputs[:20])])


def test_a_reversed_link_is_the_chain_of_the_levels_in_the_other_order():
    X, Y = two_levels(lambda X: smooth(X) + rough(X), smooth)
    model = mfbo.fit(AutoregressiveGP(X, Y, 0 * Y + 1e-4, levels=[0, 1], reverse=True), seed=0)
    own, error = (kernel(X[:, :2]).to_dense() for kernel in model.covar_module.kernels)
    is_cheap = 1 - X[:, 2:]
    loading = 1 + (model.covar_module.rho - 1) * is_cheap
    close(model.covar_module(X).to_dense(), loading * own * loading.T + is_cheap * error * is_cheap.T, atol=1e-9)
    with pytest.raises(RuntimeError, match="reversed_link"):
        AutoregressiveGP(X, Y, 0 * Y + 1e-4, levels=[0, 1]).load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match="plain chain"):
        AutoregressiveGP(X, Y, levels=[0, 1], reverse=True, ordered=False)


@pytest.mark.parametrize("cheap_is_rough", [True, False])
def test_the_link_runs_from_the_simpler_level(cheap_is_rough):
    responses = (lambda X: smooth(X) + rough(X), smooth)
    X, Y = two_levels(*responses[:: 1 if cheap_is_rough else -1])
    assert fit_surrogate(AutoregressiveGP, X, Y, 0 * Y, levels=[0, 1]).reverse == cheap_is_rough
    assert not fit_surrogate(AutoregressiveGP, X, Y, 0 * Y, levels=[0, 1], link="linear").reverse


def test_a_cliff_in_the_cheap_level_does_the_dear_runs_no_harm():
    X, Y = two_levels(lambda X: smooth(X) + 3 * (X[:, :1] + X[:, 1:2] > 1.1), smooth)
    test, errors = rand(300, 2, seed=1), []
    for rows in (slice(None), slice(40, None)):
        study = mfbo.Study(PLANE, mfbo.Levels("f", [0, 1], [0.1, 1]), goal=mfbo.Emulate(), budget=1, seed=0)
        for (a, b, level), (value,) in zip(X[rows].tolist(), Y[rows].tolist(), strict=True):
            study.add({"a": a, "b": b, "f": round(level)}, value)
        errors.append(np.linalg.norm(study.predict(test).mean - smooth(test)[:, 0].numpy(force=True)))
    assert errors[0] < 1.5 * errors[1]


def test_a_reversed_link_gives_the_wiggles_to_the_level_that_has_them():
    def dear(X):
        return (4 * X[:, :1]).sin() + X[:, 1:2] ** 2 + X[:, :1] * X[:, 1:2]

    cheap, few = (tensor(qmc.LatinHypercube(2, seed=seed).random(count)) for seed, count in enumerate((40, 8)))
    X = torch.cat([at(cheap, 0), at(few, 1)])
    Y = dear(X) + (1 - X[:, 2:]) * 0.5 * (14 * X[:, :1] * X[:, 1:2]).sin()
    model, test = (
        fit_surrogate(AutoregressiveGP, X, Y, 0 * Y, levels=[0, 1], bounds=tensor([[0, 0], [1, 1]])),
        rand(300, 2),
    )
    assert (model.posterior(at(test, 1)).mean - dear(test)).square().mean().sqrt() < 0.2 * dear(test).std()


def wiggly(x):
    return x**2 / 25 + np.sin(12 * x) * np.exp(-(x**2) / 4)


def study_beside(formula, far, **options):
    study = mfbo.Study({"x": (-2, 2)}, goal=mfbo.Minimize(), budget=10, seed=0, **options)
    for x in far:
        study.add({"x": x}, formula(x))
    return study


def test_far_runs_of_another_character_change_nothing(tmp_path):
    far = np.linspace(5, 100, 12)
    alone, beside = (study_beside(wiggly, runs) for runs in ([], far))
    assert beside.run(wiggly, progress=False).value < alone.run(wiggly, progress=False).value + 0.02
    assert beside.model.far_runs == list(range(12)) and len(beside.trials) == 22
    assert "12 runs outside the bounds are left out" in str(beside.diagnose())
    study_beside(wiggly, far, path=tmp_path / "s.db")
    while trials := (study := mfbo.Study.load(tmp_path / "s.db")).ask():
        study.tell(trials[0], wiggly(**trials[0].params))
    assert [trial.params for trial in study.trials] == [trial.params for trial in beside.trials]


def test_far_runs_of_the_same_response_are_kept_and_the_choice_can_be_fixed():
    X, bounds = tensor([[-1.5], [0.1], [1.2], [1.9], [3], [4], [5], [6], [-3], [-4]]), tensor([[-2], [2]])
    Y = (X / 2).sin()
    assert fit_surrogate(KrigingGP, X, Y, 0 * Y, bounds=bounds).far_runs == []
    assert fit_surrogate(KrigingGP, X, Y, 0 * Y, bounds=bounds, inside_only=True).far_runs == list(range(4, 10))


def test_an_answer_that_rests_on_far_runs_says_so():
    study = study_beside(wiggly, [0.3, *np.linspace(5, 100, 12)], model_options={"inside_only": np.True_})
    assert any("The bounds hold only 1 of the runs" in text for text in study.result().warnings)


@pytest.mark.parametrize(
    ("options", "ordered", "words"),
    [
        ({"reverse": True}, True, 'give link="reversed"'),
        ({"link": "reversed"}, False, "ordered levels"),
        ({"unlinked": True}, True, "a list of levels"),
        ({"inside_only": "yes"}, True, "inside_only"),
    ],
)
def test_a_faulty_option_is_refused_before_any_run(options, ordered, words):
    levels = mfbo.Levels("f", [0, 1, 2], [0.1, 0.2, 1], ordered=ordered)
    with pytest.raises(ValueError, match=words):
        mfbo.Study(PLANE, levels, goal=mfbo.Emulate(), budget=20, model_options=options)


@pytest.mark.parametrize(
    ("error", "warns"),
    [(lambda h: h**0.1, True), (np.log, True), (lambda h: h**-0.3, True), (np.sqrt, False), (lambda h: 0 * h, False)],
    ids=["order 0.1", "a logarithm", "diverging", "order 0.5", "exact"],
)
def test_meshes_that_hardly_converge_get_a_warning(error, warns):
    steps = [1 / 10, 1 / 20, 1 / 40, 1 / 80]
    meshes = mfbo.Discretization("h", steps, [1, 2, 4, 8], target=0)
    study = mfbo.Study({"x": (0, 1)}, meshes, goal=mfbo.Emulate(), budget=1, seed=0)
    for h, count in zip(steps, (13, 7, 5, 4), strict=True):
        for x in np.linspace(0, 1, count):
            study.add({"x": x, "h": h}, math.sin(4 * x) + 0.3 * (1 + x) * error(h))
    assert any("hardly converge" in text for text in study.result().warnings) == warns


@pytest.mark.slow
def test_very_many_cheap_runs_keep_the_doubt_about_the_hyperparameters():
    problem = Generated("emulation", 5)
    inputs, test = sobol(1500, problem.d, 5), sobol(500, problem.d, 77)
    X = torch.cat([at(inputs, 0), at(inputs[:30], 1)])
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=1, seed=0)
    columns = dict(zip([*problem.inputs, "level"], X.T.tolist(), strict=True))
    study.add_table(columns | {"value": problem.evaluate(X).tolist()})
    found, truth = study.predict(test), problem.truth(test).numpy(force=True)
    assert study.model.num_mcmc_samples > 0 and np.mean((found.lower <= truth) & (truth <= found.upper)) > 0.9


def test_the_table_of_fitted_numbers_is_what_its_command_writes(tmp_path, monkeypatch):
    stored = priors.Path(fitted.__file__).with_suffix(".toml").read_text(encoding="utf-8")
    monkeypatch.setattr(fitted, "__file__", str(tmp_path / "fitted.py"))
    priors.write(fitted.FITTED)
    assert (tmp_path / "fitted.toml").read_text(encoding="utf-8") == stored


def test_the_command_recovers_the_slopes_of_a_known_loss(monkeypatch):
    def collect(name, function, cases, args):
        numbers = [priors.json.loads(case[-1]) for case in cases]
        return dict(zip(cases, (0.1 * own["blend"] - math.log(own["reach"]) for own in numbers), strict=True))

    monkeypatch.setattr(priors, "collect", collect)
    found = dict(zip(priors.NUMBERS, priors.slopes(fitted.FITTED, range(200), None)[0], strict=True))
    assert found == pytest.approx(dict.fromkeys(found, 0) | {"blend": 0.2, "reach": -0.4}, abs=0.005)


def test_printed_values_have_at_least_the_jitter_of_their_rounding():
    X, Y = two_levels(smooth, smooth)
    model = AutoregressiveGP(X, Y.round(decimals=2), 0 * Y, levels=[0, 1], hedged=True, jitter=True)
    model.jitter.raw_variance.data.fill_(-40)
    close(model.jitter.variance, tensor([1e-4 / 12] * 2))
    target = LogPosterior(model, "map")
    with through_torch():
        expected = LogPosterior(copy.deepcopy(model), "map")(target.hyperparameters.read())
    close(target(target.hyperparameters.read()), expected, rtol=1e-5)
