"""The names of `sbatch`'s options, and those that mfbo keeps for itself."""

RESERVED = {
    "job-name": "mfbo names each job after its run, to find it again",
    **dict.fromkeys(("output", "error"), "mfbo reads each job's log, in the run's folder, to tell how it ended"),
    **dict.fromkeys(("array", "wait", "wrap"), "mfbo submits one script for each run, and follows it in the queue"),
}
"""Why each of these cannot be given."""

SHORT_WITH_A_VALUE = {
    "A": "account",
    "a": "array",
    "B": "extra-node-info",
    "b": "begin",
    "C": "constraint",
    "c": "cpus-per-task",
    "D": "chdir",
    "d": "dependency",
    "e": "error",
    "F": "nodefile",
    "G": "gpus",
    "i": "input",
    "J": "job-name",
    "L": "licenses",
    "M": "clusters",
    "m": "distribution",
    "N": "nodes",
    "n": "ntasks",
    "o": "output",
    "p": "partition",
    "q": "qos",
    "S": "core-spec",
    "t": "time",
    "w": "nodelist",
    "x": "exclude",
}
SHORT_FLAGS = {
    "H": "hold",
    "h": "help",
    "k": "no-kill",
    "O": "overcommit",
    "Q": "quiet",
    "s": "oversubscribe",
    "V": "version",
    "v": "verbose",
    "W": "wait",
}
_ONLY_LONG = """
    acctg-freq batch bb bbf cluster-constraint comment container container-id contiguous cores-per-socket cpu-freq
    cpus-per-gpu deadline delay-boot exclusive export export-file extra get-user-env gid gpu-bind gpu-freq gpus-per-node
    gpus-per-socket gpus-per-task gres gres-flags hint ignore-pbs kill-on-invalid-dep mail-type mail-user mcs-label mem
    mem-bind mem-per-cpu mem-per-gpu mincpus network nice no-requeue ntasks-per-core ntasks-per-gpu ntasks-per-node
    ntasks-per-socket open-mode parsable power prefer priority profile propagate reboot requeue reservation signal
    sockets-per-node spread-job switches test-only thread-spec threads-per-core time-min tmp uid usage use-min-nodes
    wait-all-nodes wckey wrap
"""
_NAMES = {*SHORT_WITH_A_VALUE.values(), *SHORT_FLAGS.values(), *_ONLY_LONG.split()}
_ALIASES = {"cluster": "clusters", "tasks-per-node": "ntasks-per-node"}
_RIVALS = {"mem-per-cpu": "mem", "mem-per-gpu": "mem", "cpus-per-gpu": "cpus-per-task", "no-requeue": "requeue"}


def full_name(name: str) -> str:
    """The option that a name or its abbreviation stands for. One that is unknown or ambiguous is left to `sbatch`."""
    if name in _ALIASES:
        return _ALIASES[name]
    candidates = [known for known in _NAMES if known.startswith(name)]
    return candidates[0] if len(candidates) == 1 else name


def subject(name: str) -> str:
    """What an option sets. Those that exclude each other, such as `mem` and `mem-per-cpu`, have the same subject."""
    return _RIVALS.get(name, name)
