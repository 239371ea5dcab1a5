"""What the benchmarks share: options, resumable runs, timing and tables."""

import argparse
import contextlib
import json
import multiprocessing
import platform
import re
import shutil
import statistics
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
import torch

import mfbo

HERE = Path(__file__).parent
_DISCARDED = set()


def options(description, repetitions=None, parts=(), **counts):
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these parts alone")
    if repetitions:
        parser.add_argument("--repetitions", type=int, default=repetitions)
        parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
        parser.add_argument("--fresh", action="store_true", help="discard mfbo's saved runs; the peers' are kept")
    for name, default in counts.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    print(f"torch {torch.__version__}, {platform.machine()}, device {args.device}, {args.threads} thread(s)\n")
    return args


def saved(name, args, peer=False):
    """The path for a call of `mfbo.compare`. A peer's is in `peers/`, which is in git. mfbo's is in `runs/`."""
    path = HERE / ("peers" if peer else f"runs/{args.device}") / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    if args.fresh and not peer and path not in _DISCARDED:
        _DISCARDED.add(path)
        path.unlink(missing_ok=True)
        shutil.rmtree(path.with_name(f"{path.name}-parts"), ignore_errors=True)
    return path


def compared(name, problems, methods, args, *, budget, peer=False, **keywords):
    """`mfbo.compare` with the command's options. By default the errors are measured only at the end."""
    keywords.setdefault("at", (lambda problem: [budget(problem)]) if callable(budget) else [budget])
    keywords.setdefault("repetitions", args.repetitions)
    shared = {"path": saved(name, args, peer), "seed": 0, "device": args.device, "workers": args.workers}
    return mfbo.compare(problems, methods, budget=budget, **shared, **keywords)


def collect(name, function, cases, args, peer=False):
    """Return `{case: function(*case)}`, computing only the cases not yet saved.

    It is for what `mfbo.compare` cannot run: other libraries, models without a study, and studies that are asked and
    told by hand. The folders are those of `saved`.
    """
    path = HERE / ("peers" if peer else f"runs/{args.device}") / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    if args.fresh and not peer:
        path.unlink(missing_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    saved = {tuple(row["case"]): row["result"] for row in map(json.loads, lines)}
    missing = [case for case in cases if case not in saved]
    if missing:
        context = multiprocessing.get_context("spawn")
        with contextlib.ExitStack() as stack:
            pool = ProcessPoolExecutor(args.workers, context, torch.set_num_threads, (1,))
            stack.callback(pool.shutdown, cancel_futures=True)
            futures = {pool.submit(function, *case): case for case in missing}
            for future in as_completed(futures):
                saved[futures[future]] = future.result()
                with path.open("a") as file:
                    print(json.dumps({"case": futures[future], "result": future.result()}), file=file)
    return {case: saved[case] for case in cases}


def pick(results, *prefix):
    """The results of the cases that start with `prefix`."""
    return [result for case, result in results.items() if case[: len(prefix)] == prefix]


def median(results, *prefix):
    return np.median(pick(results, *prefix), axis=0)


def seconds(function, repeats=7, warm_up=True):
    """The median wall time of a call, waiting for the GPU if there is one."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm_up:])


def megabytes(function, device):
    """How far a call raises the peak memory. On a CPU this needs Linux."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - before) / 2**20

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    function()
    return peak() - before


def table(header, rows):
    def line(cells):
        return "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"

    print(line(header), "|" + "---|" * len(header), sep="\n")
    for row in rows:
        print(line(row), flush=True)
    print()


def verdict(claim, holds):
    print(f"{'met' if holds else 'MISSED'}: {claim}", flush=True)
