"""The studies and models that are pinned, written against the public interface alone."""

import argparse
import importlib
import inspect
import math
from functools import partial

import scipy.stats
import torch
from botorch.models.transforms import Warp

import mfbo
from mfbo import models
from mfbo.cli.main import parser

MODULES = ("acquisition", "designs", "errors", "kernels", "models", "optim", "plots", "problems")
INPUTS = {"x": (0, 1), "k": mfbo.Real(0.1, 10, log=True)}
CALLABLES = {"costs": lambda h: 0.1 / h, "law": lambda t: t**-0.5}

FIDELITIES = {
    "single": None,
    "labels": mfbo.Levels("f", ["rough", "full"], [0.25, 1]),
    "learned": mfbo.Levels("f", [1, 2]),
    "meshes": mfbo.Discretization("f", [0.4, 0.2, 0.1], [0.1, 0.3, 1]),
    "range": mfbo.Discretization("f", bounds=(0.1, 1), costs=CALLABLES["costs"], target=0),
    "steps": mfbo.Precision("f", 0.01, 0.25),
    "resumed": mfbo.Precision("f", None, 0.25, resumes=True, law=CALLABLES["law"], max_steps=12),
}
GOALS = {
    "minimize": mfbo.Minimize(),
    "maximize": mfbo.Maximize("eqi"),
    "exceedance": mfbo.Exceedance(0.3, distribution={"x": scipy.stats.beta(2, 3), "k": mfbo.Normal(3, 0.5)}),
    "emulate": mfbo.Emulate(),
    "esloo": mfbo.Emulate("es-loo"),
    "accuracy": mfbo.Accuracy(0.05),
}
STUDIES = [
    *(f"{goal}-{fidelity}" for goal in ("minimize", "maximize") for fidelity in FIDELITIES),
    *(f"{goal}-{fidelity}" for goal in ("exceedance", "emulate") for fidelity in list(FIDELITIES)[:5]),
    *(f"esloo-{fidelity}" for fidelity in list(FIDELITIES)[:4]),
    "accuracy-meshes",
]


def study(name, path=None, **options):
    goal, fidelity = name.split("-")
    defaults = {"budget": 30, "noisy": name == "exceedance-meshes", "seed": 3, "inference": "map", "device": "cpu"}
    if goal != "accuracy":
        defaults["initial"] = {"labels": [8, 4], "learned": [8, 4], "meshes": [8, 4, 3], "range": [8, 4]}.get(
            fidelity, 8
        )
    return mfbo.Study(INPUTS, FIDELITIES[fidelity], path=path, **{"goal": GOALS[goal]} | defaults | options)


def outcome(name, x, k, f=None):
    """The arguments of `tell`."""
    fidelity = name.split("-")[1]
    error = {"labels": f == "rough", "learned": f == 1, "meshes": f, "range": f}.get(fidelity, 0) ** 2
    value = math.sin(5 * x) + 0.2 * math.log(k) ** 2 + 0.5 * error * math.cos(3 * x)
    return {"value": value, "cost": 0.25 * f**2 if fidelity == "learned" else None}


def advance(name, study, steps):
    for _ in range(steps):
        for trial in study.ask():
            study.tell(trial, **outcome(name, **trial.params))


def runs(levels):
    U = torch.tensor([[i * 0.618034 % 1, (i + 0.5) / 12] for i in range(12)], dtype=torch.float64)
    Y = (6 * U[:, :1]).sin() + U[:, 1:].square()
    if levels is None:
        return U, Y
    pad = torch.nn.functional.pad
    X = torch.cat([pad(U, (0, 1), value=levels[0]), pad(U[::2], (0, 1), value=levels[1])])
    return X, torch.cat([Y, 1.2 * Y[::2] + (3 * U[::2, 1:]).cos()])


def exact(model_class, X, Y, **options):
    return model_class(X, Y, train_Yvar=torch.zeros_like(Y), **options)


def with_categories(X):
    return torch.stack([X[:, 0], (3 * X[:, 1]).floor()], dim=-1)


def with_a_third_level(X, Y):
    """A level 0 that depends on the first input alone."""
    first = X[:6] * X.new_tensor([1, 1, 0])
    return torch.cat([first, X]), torch.cat([(6 * first[:, :1]).sin(), Y])


HEDGED = {"hedged": True, "wide_priors": True, "trend": "learned"}

# For each model: how it is built, its fidelities and how it was fitted.
MODELS = {
    "kriging": (partial(exact, models.KrigingGP), None, "map"),
    "kriging, noise field": (partial(models.KrigingGP, noise="input", trend="linear", nu=2.5), None, "map"),
    "autoregressive": (partial(exact, models.AutoregressiveGP, levels=[1, 2]), [1, 2], "map"),
    "autoregressive, sampled": (partial(models.AutoregressiveGP, levels=[1, 2], rho="linear"), [1, 2], "smc"),
    "additive": (partial(exact, models.AdditiveFidelityGP), [1, 0.25], "map"),
    "additive, sampled": (partial(models.AdditiveFidelityGP, bends=False), [1, 0.25], "smc"),
    "multi-level": (partial(models.MultiLevelGP, levels=[1, 2], rho=None), [1, 2], "map"),
    "cost": (lambda X, Y: models.LogCostGP(X, Y.exp(), levels=[1, 2]), [1, 2], None),
    "kriging, logarithm": (lambda X, Y: exact(models.KrigingGP, X, Y.exp(), warp="log"), None, "map"),
    "kriging, anova": (partial(exact, models.KrigingGP, anova=True, wide_priors=True), None, "map"),
    "kriging, categories": (
        lambda X, Y: models.KrigingGP(with_categories(X), Y, categorical_features=[1]),
        None,
        "map",
    ),
    "autoregressive, jitter and warp, sampled": (
        partial(exact, models.AutoregressiveGP, levels=[1, 2], jitter=True, warp="asinh", wide_priors=True),
        [1, 2],
        "smc",
    ),
    "autoregressive, unlinked": (partial(exact, models.AutoregressiveGP, levels=[1, 2], unlinked=[1]), [1, 2], "map"),
    "additive, jitter": (partial(exact, models.AdditiveFidelityGP, jitter=True, target=0.25), [1, 0.25], "map"),
    "nonlinear": (partial(exact, models.NonlinearGP, levels=[1, 2]), [1, 2], "map"),
    "nonlinear, sampled": (partial(exact, models.NonlinearGP, levels=[1, 2], jitter=True), [1, 2], "smc"),
    "two outputs": (
        lambda X, Y: exact(models.AutoregressiveGP, X, torch.cat([Y, Y.exp()], -1), levels=[1, 2], warp=[None, "log"]),
        [1, 2],
        "map",
    ),
    "kriging, hedged, sampled": (partial(exact, models.KrigingGP, **HEDGED), None, "smc"),
    "kriging, floor": (lambda X, Y: exact(models.KrigingGP, X, Y.clamp_min(0.3), **HEDGED), None, "map"),
    "kriging, warped inputs": (
        lambda X, Y: exact(models.KrigingGP, X, Y, input_transform=Warp(2, [0, 1])),
        None,
        "map",
    ),
    "autoregressive, hedged": (partial(exact, models.AutoregressiveGP, levels=[1, 2], **HEDGED), [1, 2], "map"),
    "autoregressive, unordered": (
        lambda X, Y: exact(
            models.AutoregressiveGP, *with_a_third_level(X, Y), levels=[0, 1, 2], ordered=False, uses={0: [0]}
        ),
        [1, 2],
        "map",
    ),
    "additive, hedged": (partial(exact, models.AdditiveFidelityGP, target=0, **HEDGED), [1, 0.25], "map"),
    "additive, two columns": (
        partial(exact, models.AdditiveFidelityGP, fidelity_dim=[1, 2], target=[0, 0]),
        [1, 0.25],
        "map",
    ),
    "fraction": (partial(exact, models.FractionGP), [0.25, 1], "map"),
    "fraction, sampled": (partial(models.FractionGP, **HEDGED), [0.25, 1], "smc"),
}


def model(name):
    build, levels, _ = MODELS[name]
    return build(*runs(levels))


def predictions(name, model):
    X = runs(MODELS[name][1])[0][-5:].clone()
    X[:, :2] = 1 - X[:, :2]
    X = with_categories(X) if "categories" in name else X
    with torch.no_grad():
        if name == "cost":
            return [model(X).tolist(), model.quantile(X, 2).unsqueeze(-1).tolist()]
        posterior = model.posterior(X, observation_noise=True)
        return [posterior.mean.tolist(), posterior.variance.tolist()]


def signatures():
    """For each public name, its parameters as `[name, kind, default]`, or `None` if it is not called."""
    found = {}
    for module in (mfbo, *(importlib.import_module(f"mfbo.{name}") for name in MODULES)):
        names = getattr(module, "__all__", None) or [n for n, v in vars(module).items() if is_own_class(v)]
        for name in names:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = parameters(value)
            for key, member in public_members(value):
                found[f"{module.__name__}.{name}.{key}"] = parameters(member)
    return found


def is_own_class(value):
    return inspect.isclass(value) and value.__module__.startswith("mfbo")


def public_members(value):
    owners = [base for base in value.__mro__ if is_own_class(base)] if inspect.isclass(value) else []
    return [(key, getattr(value, key)) for owner in owners for key in vars(owner) if not key.startswith("_")]


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return None
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else default_text(p.default)] for p in found]


def default_text(value):
    return value.__name__ if inspect.isclass(value) else repr(value)


def commands():
    """For each command, its arguments as `[flags or name, count, default]`."""
    (sub,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: [[a.option_strings or a.dest, a.nargs, str(a.default)] for a in command._actions]
        for name, command in sub.choices.items()
    }
