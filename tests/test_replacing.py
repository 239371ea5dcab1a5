import os

import pytest

from mfbo.files import replacing


def test_a_file_is_replaced_through_its_link_and_keeps_its_permissions(tmp_path):
    target, link = tmp_path / "data", tmp_path / "runs.csv"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with replacing(link) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".csv" and target.read_text() == "old"
    assert link.is_symlink() and target.read_text() == "new" and target.stat().st_mode & 0o777 == 0o640
    assert sorted(tmp_path.iterdir()) == [target, link]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "runs.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []


def test_an_error_names_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match="runs.csv"), replacing(tmp_path / "absent" / "runs.csv"):
        pass


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with replacing(tmp_path / "pipe") as given:
        assert given == tmp_path / "pipe"
    assert given.is_fifo()
