"""The C routines are built once, and mfbo works where they cannot be."""

import numpy as np
import pytest
import torch

from mfbo.core import calls, compiled
from mfbo.core.compiled import Compiled, cpu_routines
from mfbo.core.terms import Shape
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.inference.bfgs import value_and_gradient
from tests.core.test_agreement import model_of, points, vectors

needs_c = pytest.mark.skipif(not isinstance(cpu_routines(), Compiled), reason="There is no C compiler.")
library = compiled.library.__wrapped__


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiled, "_FLAGS", ("-O0", *compiled._FLAGS[1:]))
    return tmp_path / "mfbo"


@needs_c
def test_the_routines_are_kept_and_built_again_if_damaged(cache, monkeypatch):
    compiled._kept_file().write_text("Not a library.")
    assert library().covariances
    monkeypatch.setenv("PATH", "")
    assert library().covariances and len(list(cache.iterdir())) == 1


@needs_c
def test_a_folder_that_others_may_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    assert library().covariances and list(cache.iterdir()) == []


@pytest.mark.parametrize(("name", "value"), [("PATH", ""), ("MFBO_COMPILE", "0")])
def test_without_a_compiler_there_is_no_library_and_no_warning(cache, monkeypatch, recwarn, name, value):
    monkeypatch.setenv(name, value)
    assert library() is None and not recwarn


@needs_c
def test_a_compiler_that_fails_is_named(cache, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.warns(RuntimeWarning, match="could not compile its routines with false"):
        assert library() is None


@needs_c
def test_arrays_of_the_wrong_size_never_reach_c():
    shape = Shape(2, 1, 0, 0, 2, False, False)
    with pytest.raises(ValueError, match="do not suit"):
        cpu_routines().covariances(shape, np.ones((1, 8)), np.ones((3, 4)), np.ones((3, 3)))


@needs_c
def test_threads_change_no_digit(monkeypatch):
    def results():
        model = model_of("default chain", batch=(5,))
        target = LogPosterior(model, "map")
        return [
            *value_and_gradient(target, vectors(target)),
            *model.belief().moments(points("default chain", 9, seed=1)),
        ]

    alone = results()
    monkeypatch.setattr(calls, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert all(map(torch.equal, alone, results()))
