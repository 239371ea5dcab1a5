"""Tables and logs whose parts could be joined, dropped or passed over in silence."""

import pandas as pd
import pytest

import mfbo
from mfbo.errors import DataWarning
from mfbo.runners.outcome import Disowned
from mfbo.runners.results import Reader


def study(fidelity=None):
    return mfbo.Study({"x": (0, 1)}, fidelity, goal=mfbo.Emulate(), budget=10, seed=0)


def resuming(*runs):
    made = study(mfbo.Discretization("e", [3, 9, 27], [0.1, 0.3, 1], resumes=True))
    for x, value, stages in runs:
        made.add({"x": x, "e": 27}, {"value": value, "stages": stages})
    return made


def held(made):
    return {(*trial.params.values(), trial.value) for trial in made.trials if trial.state == "done"}


@pytest.mark.parametrize("stages", [{3: 13.0}, {}])
def test_joined_exports_keep_each_stage_with_its_own_run(stages):
    first, second, both = resuming((0.5, 1.0, {3: 3.0})), resuming((0.7, 11.0, stages)), resuming()
    both.add_table(pd.concat([first.to_dataframe(), second.to_dataframe()], ignore_index=True))
    assert held(both) == held(first) | held(second)


@pytest.mark.parametrize("cut", [lambda frame: frame.drop(columns="id"), lambda frame: frame[frame.e == 3]])
def test_a_stage_whose_run_cannot_be_found_is_left_out_with_a_warning(cut):
    copy, table = resuming(), cut(resuming((0.5, 1.0, {3: 3.0})).to_dataframe())
    with pytest.warns(DataWarning, match="left out, as stages"):
        copy.add_table(table)
    assert (0.5, 3, 3.0) not in held(copy) and copy.add_table(table.drop(columns="stage_of")) == 1
    assert (0.5, 3, 3.0) in held(copy)


@pytest.mark.parametrize(("trial", "result"), [(0, 5.0), (1, 8.0)])
def test_a_later_export_that_contradicts_a_stored_run_gets_a_warning(trial, result, recwarn):
    source, copy = resuming((0.5, 1.0, {3: 3.0})), resuming()
    for _ in range(2):
        copy.add_table(source.to_dataframe())
    assert not recwarn
    source.correct(trial, result)
    with pytest.warns(DataWarning, match=rf"other results than the stored trials \[{trial}\]"):
        copy.add_table(source.to_dataframe())


def test_a_row_that_has_since_been_marked_as_failed_gets_a_warning():
    made = study()
    made.add_table({"x": [0.2], "value": [2.0], "converged": [True]})
    with pytest.warns(DataWarning) as caught:
        made.add_table({"x": [0.2], "value": [2.0], "converged": [False]})
    assert any("stored trials [0]" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("name", "levels"), [("mesh", ["coarse", "mesh_fine"]), ("h", ["low", "high"]), ("mesh", ["mesh1", "mesh2"])]
)
@pytest.mark.parametrize("spelling", ["{level}", "{name}_{level}", "{level} value"])
def test_a_level_may_begin_with_the_fidelitys_name(name, levels, spelling):
    made = study(mfbo.Levels(name, levels, [0.1, 1]))
    made.add_table({"x": [0.1]} | {spelling.format(name=name, level=own): [i] for i, own in enumerate(levels)})
    assert held(made) == {(0.1, level, i) for i, level in enumerate(levels)}


def test_a_misspelt_levels_column_gets_a_warning():
    with pytest.warns(DataWarning, match=r"level 'euler'.*\['eulr'\]"):
        study(mfbo.Levels("code", ["euler", "rans"], [0.1, 1])).add_table({"x": [0.1], "eulr": [1], "rans": [2]})


def read(folder, text):
    (folder / "out.log").write_text(text)
    return Reader(None, None).read(folder / "out.log")[0]


@pytest.mark.parametrize(
    "text",
    [
        '{"converged": false}\n1.0\n',
        '{"status":"failed"}\n{"value":1}\n',
        '{"value":1,"error":{"code":3,"message":"diverged"}}',
        '{"value":1,"timeout":true}',
        *(f"value = 1\n{line}\n" for line in ("converged false", "Converged ...... : F", "Converged?   no")),
    ],
)
def test_a_log_that_says_that_it_failed(text, tmp_path):
    assert isinstance(read(tmp_path, text), Disowned)


@pytest.mark.parametrize(
    "text",
    [
        '{"converged": false}\n{"value": 1, "converged": true}\n',
        '{"value":1,"error":{"l2":0.01,"norm":"energy"},"timeout":3600}',
        "not converged yet\nconverged yes\nvalue = 1\n",
    ],
)
def test_a_log_that_only_looks_so(text, tmp_path, recwarn):
    assert read(tmp_path, text) == 1 and not recwarn


@pytest.mark.parametrize("text", ["value = 1\nSolver did not converge\n", '{"value": 1, "converged": null}'])
def test_a_log_that_leaves_it_open_gets_a_warning(text, tmp_path):
    with pytest.warns(DataWarning):
        assert read(tmp_path, text) == 1
