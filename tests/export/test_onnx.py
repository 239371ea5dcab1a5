"""Exported models against `predict`, in onnxruntime."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from mfbo.cli.main import main
from mfbo.errors import StudyError
from mfbo.export import graph
from mfbo.export.model import write_model
from mfbo.gp import vecchia
from mfbo.models import joint
from mfbo.space.space import checked_space

onnxruntime = pytest.importorskip("onnxruntime")
BOX = {"a": (0, 1), "b": (1, 2)}
LEVELS = mfbo.Levels("level", [0, 1], [0.25, 1])
MESH = mfbo.Discretization("h", [0.4, 0.2, 0.1], [0.1, 0.3, 1])


def wave(a, b):
    return math.sin(5 * a) + b * b


def linked(a, b, level):
    return wave(a, b) ** (1 + level)


def meshed(a, b, h, dt=0):
    return wave(a, b) + h * h * a + dt * b


def single_task(step, kernel=None):
    model = SingleTaskGP(step.X, step.Y, covar_module=kernel, input_transform=Normalize(step.X.shape[-1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def kind(simulator, fidelity=None, inputs=BOX, slow=True, **options):
    return pytest.param(simulator, inputs, fidelity, options, marks=[pytest.mark.slow] * slow)


KINDS = {
    "ensemble": kind(wave, slow=False),
    "BoTorch's": kind(wave, surrogate=single_task, budget=12, initial=12, slow=False),
    "BoTorch's Matern": kind(
        wave, surrogate=lambda step: single_task(step, ScaleKernel(MaternKernel())), budget=12, initial=12, slow=False
    ),
    "more runs": kind(wave, budget=40, initial=40),
    "levels": kind(linked, LEVELS, inference="map", slow=False),
    "nonlinear": kind(linked, LEVELS, model_options={"link": "nonlinear"}),
    "unordered": kind(linked, mfbo.Levels("level", [-1, 0, 1], [0.2, 0.25, 1], ordered=False)),
    "mesh": kind(meshed, MESH),
    "two parameters": kind(meshed, [MESH, mfbo.Discretization("dt", [0.2, 0.1], [0.5, 1])]),
    "fraction": kind(lambda a, b, share: wave(a, b) * (1 + share), mfbo.Fraction("share", [0.25, 0.5, 1])),
    "precision": kind(lambda a, b, n: wave(a, b), mfbo.Precision("n", variance=0.1), goal=mfbo.Minimize(), budget=100),
    "es-loo": kind(linked, LEVELS, goal=mfbo.Emulate("es-loo")),
    "stacking": kind(meshed, MESH, goal=mfbo.Accuracy(0.2), budget=40),
    "noisy": kind(lambda a, b: wave(a, b) + 0.1 * math.sin(1e4 * a), noisy=True),
    "jitter": kind(lambda a, b: wave(a, b) + 0.1 * math.sin(1e4 * a), model_options={"jitter": True}),
    "logarithm": kind(lambda a, b: math.exp(4 * wave(a, b)), model_options={"warp": "log"}),
    "asinh": kind(lambda a, b: wave(a, b) ** 5 - 9, model_options={"warp": "asinh"}),
    "power law": kind(lambda a, b: a**3 / b + a, inputs={"a": (1, 9), "b": (0.1, 2)}, slow=False),
    "a limit on one": kind(lambda a, b: 1 - a**3 / b, inputs={"a": (1, 9), "b": (0.1, 2)}),
    "fitted asinh": kind(lambda a, b: math.sinh(6 * math.sin(5 * a) * b)),
    "anova": kind(wave, model_options={"anova": True, "trend": "linear"}),
    "clipped": kind(lambda a, b: max(2.5, wave(a, b))),
    "spaces": kind(
        lambda a, n, c: math.log(a) + n + len(c),
        inputs={"a": mfbo.Real(0.01, 10, log=True), "n": mfbo.Integer(1, 9), "c": mfbo.Categorical(["x", "yy", "zzz"])},
    ),
    "distributions": kind(
        wave, inputs={"a": mfbo.Normal(0.5, 0.1), "b": scipy.stats.gumbel_r(1, 0.2)}, goal=mfbo.Exceedance(3)
    ),
    "curve": kind(lambda a, b: {"y": np.exp(a * np.arange(6)) * b}, outputs={"y": mfbo.Output(6)}),
}


def designed(simulator, inputs, fidelity, options):
    study = mfbo.Study(inputs, fidelity, seed=0, **{"goal": mfbo.Emulate(), "budget": 28} | options)
    for _ in range(20 if isinstance(study.goal, mfbo.Accuracy) else 2):
        for trial in study.ask(options.get("initial", 12)):
            study.tell(trial, simulator(**trial.params))
    return study


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("simulator", "inputs", "fidelity", "options"), KINDS.values(), ids=KINDS)
def test_it_agrees_with_predict(simulator, inputs, fidelity, options, tmp_path):
    study = designed(simulator, inputs, fidelity, options)
    study.export_model(tmp_path / "model.onnx")
    own = study.space.inputs
    made = own.points([trial.params for trial in study.trials[:3]])
    X = own.to_user(torch.cat([study.space.sample(30, 1), made])).numpy()
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert len(session.run(["mean"], {"X": X[:0]})[0]) == 0
    found = session.run(["mean", "lower", "upper"], {"X": X})
    expected = study.predict({name: [own.value_of(i, x) for x in X[:, i]] for i, name in enumerate(own.names)})
    for values, name in zip(found, ("mean", "lower", "upper"), strict=True):
        assert values.shape == expected.mean.shape
        assert (np.abs(values - getattr(expected, name)) <= (expected.upper - expected.lower) / 100 + 1e-12).all()


def test_the_commands_file_runs_without_torch_and_names_its_inputs(tmp_path):
    (tmp_path / "s.toml").write_text('budget = 9\ninference = "map"\n[inputs]\nx = [0, 2]\n[goal]\nkind = "emulate"\n')
    (tmp_path / "runs.csv").write_text("x,value\n" + "".join(f"{x / 4},{x * x / 16}\n" for x in range(9)))
    assert main(["import", str(tmp_path / "s.toml"), str(tmp_path / "runs.csv")]) == 0
    assert [main(["export-model", str(tmp_path / "s.toml")]) for _ in range(2)] == [0, 0]
    program = (
        "import json, sys; sys.modules['torch'] = None; import numpy, onnxruntime;"
        "session = onnxruntime.InferenceSession('s.onnx');"
        "inputs = json.loads(session.get_modelmeta().custom_metadata_map['inputs']);"
        "print(json.dumps([inputs, session.run(['mean'], {'X': numpy.array([[1.1]])})[0].item()]))"
    )
    printed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=True).stdout
    assert json.loads(printed) == [[{"name": "x", "bounds": [0, 2]}], pytest.approx(1.21, abs=0.01)]


@pytest.mark.parametrize("is_special", [lambda X: X.equal(X.round()), lambda X: bool(X.sum() > 5)])
def test_a_model_that_branches_on_its_input_is_refused(is_special, tmp_path):
    def predict(X):
        return [X[:, 0] * is_special(X)] * 3

    with pytest.raises(StudyError, match="what it does depends on its input"):
        write_model(tmp_path / "model.onnx", {"value": predict}, checked_space(BOX, None), are_named=False)


def test_an_ensemble_of_more_than_2_gb_is_refused_before_it_is_written_down():
    factors = torch.eye(2000, dtype=torch.float64).expand(64, -1, -1)
    with pytest.raises(StudyError, match="limit of 2 GB"):
        graph.Graph().constant(factors)


def test_many_constants_may_not_pass_the_limit_together(monkeypatch, tmp_path):
    study = designed(wave, BOX, None, {"budget": 12, "initial": 12, "inference": "map"})
    study.export_model(tmp_path / "whole.onnx")
    monkeypatch.setattr(graph, "MOST_BYTES", 12 * 12 * 8 + 1)  # The largest of them fits.
    with pytest.raises(StudyError, match="limit of 2 GB"):
        study.export_model(tmp_path / "model.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["whole.onnx"]


def test_a_model_that_looks_up_neighbours_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(joint, "MANY_SITES", 60)
    monkeypatch.setattr(vecchia, "CORE", 20)
    study, x = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=5, inference="map"), torch.linspace(0, 1, 70)
    study.add_table({"x": x.tolist(), "value": (9 * x).sin().tolist()})
    with pytest.raises(StudyError, match="cannot be exported"):
        study.export_model(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
