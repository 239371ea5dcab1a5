import inspect
import math
import re

import pytest

import mfbo
from mfbo.runners.traces import ticket_of
from tests.runners.stand_ins import ORDER, on_queue, stand_in

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEFAULTS = {"cpus-per-task": 1, "time": 60, "no-requeue": True, "nodes": 1}


def head(slurm):
    return slurm.script(["true"]).partition("\ntrap")[0].split("\n")[1:]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        *[(f"#SBATCH {words}", "one script") for words in ("--array=1-4", "-a 1-4", "-Ha1-4", "--arr 1-4", "-W")],
        *[(f"#SBATCH {words}", "log") for words in ("-o out", "--out=x", "-t 5 -e err")],
        ("  \t#SBATCH -J mine", "names each job"),
        ("#SBATCH --wrap='sleep 1'", "one script"),
        ("#SBATCH hetjob", "heterogeneous"),
        ("#SBATCH --hold PackJob", "heterogeneous"),
        ("#SBATCH --time=soon", "not a time limit"),
        ("#SBATCH --time", "needs a value"),
        ("#SBATCH -t 5 soon", "not an option"),
        ("#SBATCH -Z", "not an option"),
        ("#SBATCH --comment='open", "quotation"),
    ],
)
def test_a_directive_that_cannot_be_honoured_is_refused_and_quoted(line, reason):
    with pytest.raises(ValueError, match=f"{re.escape(repr(line.strip()))}: .*{reason}"):
        mfbo.Slurm(setup=["module load solver", line])


def test_an_abbreviated_keyword_is_refused_too():
    with pytest.raises(ValueError, match="one script"):
        mfbo.Slurm(arr="1-4")


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("--time=24:00:00", {"time": 1440}),
        ("--time 10", {"time": 10}),
        ("-t1:30", {"time": 2}),
        ("-t 1-2", {"time": 1560}),
        ("-t 1-2:3", {"time": 1563}),
        ("-t 1-2:3:4", {"time": 1564}),
        ("-t UNLIMITED", {"time": 0}),
        ("--time -1", {"time": 0}),
        ("-t 5\r\n  #SBATCH -t 6 # -t 7\n##SBATCH -t 8\necho '#SBATCH -t 9'", {"time": 6}),
        ("-Hc4 -N 2", {"cpus-per-task": "4", "nodes": "2"}),
        ("--cpus-per-t 3", {"cpus-per-task": "3"}),
        ("--cpus-per-gpu=3", {"cpus-per-task": None, "cpus-per-gpu": "3"}),
        ("-n 64", {"nodes": None, "ntasks": "64"}),
        ("-w a,b", {"nodes": None, "nodelist": "a,b"}),
        ("--mem=4G", {"mem": "4G"}),
        ("--requeue", {"no-requeue": None, "requeue": True}),
        ("--requeue --no-requeue", {}),
        ("--cluster big", {"clusters": "big"}),
        ("--time-min=5 --wait-all-nodes=1 --comment 'a -a 1'", {}),
    ],
)
def test_a_directive_takes_the_place_of_a_default(words, changes):
    expected = {name: value for name, value in (DEFAULTS | changes).items() if value is not None}
    assert mfbo.Slurm(setup=f"#SBATCH {words}").parameters(None) == expected


@pytest.mark.parametrize(
    ("keywords", "words", "changes"),
    [
        ({"time": 60}, "-t 5", {}),
        ({"cores": 1}, "-c 5", {}),
        ({"memory": 1}, "--mem-per-cpu=5", {"mem": "1024M"}),
        ({"requeue": False}, "--requeue", {}),
        ({"exclusive": False}, "--exclusive", {}),
        ({"partition": "a"}, "--part b", {"partition": "a"}),
    ],
)
def test_a_keyword_comes_before_a_directive_with_a_warning(keywords, words, changes):
    with pytest.warns(UserWarning, match=f"{next(iter(keywords))} is used"):
        slurm = mfbo.Slurm(setup=f"#SBATCH {words}", **keywords)
    assert slurm.parameters(None) == DEFAULTS | changes and not any(head(slurm))


def test_a_directive_is_used_at_a_fidelity_for_which_the_keyword_is_none():
    with pytest.warns(UserWarning, match="partition is used"):
        slurm = mfbo.Slurm(partition={"coarse": None, "fine": "big"}, setup="#SBATCH -p small")
    assert [slurm.parameters(level)["partition"] for level in ("coarse", "fine")] == ["small", "big"]


def test_a_log_is_never_truncated():
    with pytest.warns(UserWarning, match="open-mode"):
        mfbo.Slurm(setup="#SBATCH --open-mode=truncate")


def test_other_directives_go_to_the_head_of_the_script():
    slurm = mfbo.Slurm(setup=["module load solver", "  #SBATCH -Hp big --comment 'a #1' --of-a-plugin=3"])
    assert head(slurm) == [
        f"#SBATCH --{words}" for words in ("hold", "partition=big", 'comment="a #1"', "of-a-plugin=3")
    ]


@pytest.mark.parametrize(("limit", "minutes", "seconds"), [("1-0", 1440, 86_400), ("infinite", 0, math.inf)])
def test_the_ticket_has_the_time_and_the_cluster_of_the_directives(tmp_path, monkeypatch, limit, minutes, seconds):
    cluster = stand_in(tmp_path, monkeypatch)
    with (cluster.home / "sbatch.sh").open("a") as script:  # Its answer is lost, so only the ticket has the cluster.
        script.write("echo 'Socket timed out on send/recv operation' >&2; exit 1")
    with pytest.warns(RuntimeWarning, match="Socket timed out"):
        assert on_queue(tmp_path, setup=f"#SBATCH -t {limit} -M big")(ORDER).values == {"value": 0.5}
    (call,) = cluster.calls("sbatch")
    assert f"--time={minutes} " in call and ticket_of(tmp_path / "s-runs" / "000000") == ("1", "big", seconds)


def test_the_defaults_read_as_they_were_released():
    assert re.match(r"\(cores: Any = 1, memory: Any = None, time: Any = 60,", str(inspect.signature(mfbo.Slurm)))
