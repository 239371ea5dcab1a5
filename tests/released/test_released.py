"""What each release stored still opens, and what it offered can still be called."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch

import mfbo
from mfbo.cli.main import main
from tests.released import cases, features
from tests.released.pin import POINTS

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/studies.json")]


def pinned(kind):
    return [
        pytest.param(folder, name, entry, id=f"{folder.name}-{name}")
        for folder in RELEASES
        if (folder / f"{kind}.json").exists()
        for name, entry in json.loads((folder / f"{kind}.json").read_text()).items()
    ]


def as_pinned(study, entry):
    return [{key: getattr(t, key) for key in row} for t, row in zip(study.trials, entry["trials"], strict=False)]


def stored_rows(path):
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
        return [line for line in db.iterdump() if not line.startswith('INSERT INTO "notes"')]


@pytest.mark.parametrize(("folder", "name", "entry"), pinned("studies"))
def test_a_stored_study_opens_whole_is_unchanged_by_reading_and_goes_on(tmp_path, folder, name, entry):
    path = Path(shutil.copy(folder / f"{name}.db", tmp_path))
    needed = {"range": ["costs"], "resumed": ["law"]}.get(name.split("-")[1], [])
    loaded = mfbo.Study.load(path, device="cpu", **{key: cases.CALLABLES[key] for key in needed})
    assert as_pinned(loaded, entry) == entry["trials"] and loaded.spent == entry["spent"]
    # A later release may have a better model, but not one that the released error bars rule out.
    for now, mean, std in zip(loaded.predict(POINTS).mean, entry["mean"], entry["std"], strict=True):
        assert now == pytest.approx(mean, abs=min(3 * std, 0.5) + 0.02)
    resumed = cases.study(name, path)
    assert resumed.answers == [resumed.result()]
    assert stored_rows(path) == stored_rows(folder / f"{name}.db")
    # From format 2 on, looking at a study may leave a cache in its file.
    assert folder.name != "d2fa620" or path.read_bytes() == (folder / f"{name}.db").read_bytes()

    pending = resumed.trials[-1]
    resumed.tell(pending, **cases.outcome(name, **pending.params))
    cases.advance(name, resumed, 1)
    reopened = cases.study(name, path)
    assert as_pinned(reopened, entry)[:-1] == entry["trials"][:-1]
    assert [trial.state for trial in reopened.trials[pending.id :]] == ["done", "done"]


@pytest.mark.parametrize(("folder", "name", "entry"), pinned("features"))
@pytest.mark.slow
def test_a_stored_study_with_features_opens_whole_and_goes_on(tmp_path, folder, name, entry):
    stored = folder / f"{name.replace(' ', '-')}.db"
    path = Path(shutil.copy(stored, tmp_path))
    loaded = mfbo.Study.load(path, device="cpu", **features.CASES[name].callables)
    assert as_pinned(loaded, entry) == entry["trials"] and loaded.spent == entry["spent"]
    for output, (means, _) in features.predictions(loaded).items():
        for now, mean, std in zip(means, *entry["predictions"][output], strict=True):
            assert now == pytest.approx(mean, abs=3 * std + 0.02)
    resumed = features.study(name, path)
    assert resumed.answers == [resumed.result()]
    assert stored_rows(path) == stored_rows(stored)

    pending = resumed.trials[-1]
    resumed.tell(pending, features.CASES[name].simulator(**pending.params))
    features.advance(name, resumed, 1)
    assert as_pinned(resumed, entry)[:-1] == entry["trials"][:-1]
    assert [trial.state for trial in resumed.trials[pending.id :] if not trial.added] == ["done", "done"]
    assert resumed.result().message


@pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("*/programs")), ids=lambda path: path.parent.name)
def test_programs_that_a_release_left_under_way_are_collected_or_made_again(tmp_path, folder):
    home = shutil.copytree(folder, tmp_path / "moved")
    assert [trial.state for trial in mfbo.Study.load(home / "study.db").trials] == ["done"] * 2 + ["pending"] * 2
    assert main(["run", str(home / "study.toml")]) == 0
    trials = mfbo.Study.load(home / "study.db").trials
    assert len(trials) == 6 and all(trial.value == trial.params["x"] for trial in trials)
    assert [path.name for path in (home / "study-runs").glob("*-*")] == ["000003-2"]


@pytest.mark.parametrize(("folder", "name", "entry"), pinned("models"))
def test_a_stored_state_dict_gives_the_predictions_that_it_gave(folder, name, entry):
    state = {
        key: torch.tensor(values, dtype=getattr(torch, dtype.removeprefix("torch.")))
        for key, (dtype, values) in entry["state"].items()
    }
    model = cases.model(name)
    model.load_state_dict(state)
    now, then = (torch.tensor(p, dtype=torch.float64) for p in (cases.predictions(name, model), entry["predictions"]))
    torch.testing.assert_close(now, then, rtol=1e-5, atol=1e-8)


def accepts_every_call(now, then):
    """Whether the released parameters are all there, in place, and any new one is optional."""
    if then is None:
        return True
    by_position = [[p for p in side if p[1].startswith("POSITIONAL")] for side in (now, then)]
    defaults = {name: default for name, _, default in now}
    kept = all(name in defaults and default in (None, defaults[name]) for name, _, default in then)
    new = [p for p in now if p[0] not in {name for name, *_ in then}]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in new)
    in_place = [p[0] for p in by_position[0][: len(by_position[1])]] == [p[0] for p in by_position[1]]
    return kept and optional and in_place


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_every_released_call_is_still_accepted(folder):
    now, then = cases.signatures(), json.loads((folder / "signatures.json").read_text())
    assert [name for name in then if name not in now or not accepts_every_call(now[name], then[name])] == []


@pytest.mark.parametrize(
    "changed", [lambda a, c=1: 0, lambda b, a: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_broken_signature_would_be_noticed(changed):
    released = cases.parameters(lambda a, b=1: 0)
    assert accepts_every_call(cases.parameters(lambda a, b=1, *, c=2: 0), released)
    assert not accepts_every_call(cases.parameters(changed), released)


@pytest.mark.parametrize(("folder", "name", "entry"), pinned("commands"))
def test_every_released_command_keeps_its_arguments(folder, name, entry):
    assert [argument for argument in cases.commands()[name] if argument in entry] == entry
