"""Arguments, output and exit codes. Nothing here imports torch, so that `--help` is quick."""

import argparse
import contextlib
import functools
import importlib
import json
import math
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mfbo
from mfbo.cli.reply import INTERRUPTED, MISTAKE, STUDY_ERROR, Reply
from mfbo.errors import FitError, StudyError

_QUICK = ("init", "tell", "correct", "abandon", "retry", "stop", "trials", "export")
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_EPILOG = """exit codes: 0 done; 1 the study cannot go on (its runs keep failing, or its file is damaged or holds
another study); 2 a mistake in the arguments or in a file; 3 ask has no run to hand out;
4 the answer did not survive verify; 130 interrupted"""


def parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
    top = argparse.ArgumentParser("mfbo", description=mfbo.__doc__, epilog=_EPILOG, parents=[common])
    top.add_argument("--version", action="version", version=mfbo.__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **study: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, parents=[common])
        sub.add_argument("study", type=Path, metavar="STUDY.toml", **study)
        return sub

    def reads_table(sub: argparse.ArgumentParser, name: str) -> argparse.ArgumentParser:
        sub.add_argument("table", type=Path, metavar=name)
        sub.add_argument(
            "--decimal", choices=["point", "comma"], help="the decimal mark, where the file leaves it in doubt"
        )
        sub.add_argument(
            "--column", action="append", default=[], metavar="NAME=COLUMN", help="a column under another name"
        )
        sub.add_argument("--sheet", help="a workbook's, if several have the columns")
        return sub

    def writes(sub: argparse.ArgumentParser, name: str, default: str) -> None:
        sub.add_argument("target", type=Path, nargs="?", metavar=name, help=f"default: {default}")
        sub.add_argument("-o", "--output", type=Path, metavar=name, help="the same")
        sub.add_argument("--force", action="store_true", help="overwrite a file that this command did not write")

    command("init", "write a commented study file that runs as it is", nargs="?", default=Path("study.toml"))
    run = command("run", "run the simulator until the budget is spent; resumes if stopped")
    run.add_argument("--workers", type=int, help="runs at once")
    verify = command("verify", "check the answer with fresh runs at the target; resumes if stopped")
    verify.add_argument(
        "--runs", type=int, default=50, help="the most to make, whose cost is added to the budget; default: 50"
    )
    verify.add_argument("--workers", type=int, help="runs at once")
    ask = command("ask", "hand out the next runs, for jobs that you submit yourself")
    ask.add_argument("-n", type=int, default=1, help="how many")
    for name, summary in (
        ("tell", "record the result of a run that was handed out"),
        ("correct", "replace what was told of a run"),
    ):
        tell = command(name, summary)
        tell.add_argument("id", type=int)
        tell.add_argument(
            "value", help="a number; nan if the run failed; NAME=NUMBER; or @FILE, to read a program's output"
        )
        tell.add_argument("more", nargs="*", metavar="NAME=NUMBER", help="further outputs")
        tell.add_argument("--variance", help="of the noise in the value")
        tell.add_argument("--cost", help="what the run really cost")
    command("abandon", "take runs out of the study").add_argument("ids", type=int, nargs="+", metavar="ID")
    retry = command("retry", "have failed runs made again, at no further cost")
    retry.add_argument("ids", type=int, nargs="*", metavar="ID", help="default: all")
    command("amend", "apply an edit of the study file to the stored study, and keep its runs")
    command("stop", "stop the programs or jobs that an interrupted run has left going")
    listing = command("trials", "list the runs, with their parameters, values, states, ages and failures")
    listing.add_argument("--state", choices=["pending", "done", "failed", "abandoned"], help="list only these")
    importer = reads_table(
        command("import", "add earlier runs from a text file or a workbook, matching columns by name"), "RUNS.csv"
    )
    importer.add_argument("--value", metavar="COLUMN", help="the output's column; default: the study's `output`")
    importer.add_argument("--cost", metavar="COLUMN", help="the cost's column; default: `cost`, if there is one")
    writes(command("export", "write all runs as CSV, or as a workbook"), "RUNS.csv", "standard output")
    command("status", "show the spend and the answer so far")
    sensitivity = command("sensitivity", "show each input's share of each output's variance, and which can be held")
    sensitivity.add_argument("--of", metavar="NAME", help="one output; default: all")
    sensitivity.add_argument(
        "--share", type=float, help="of any output's variance, that the held inputs may have together; default: 0.02"
    )
    predict = reads_table(command("predict", "predict at the points of a CSV file"), "POINTS.csv")
    predict.add_argument("--of", metavar="NAME", help="the output to predict; default: all")
    writes(predict, "OUT.csv", "standard output")
    writes(command("report", "write one self-contained HTML page"), "REPORT.html", "beside the study")
    model = command("export-model", "write the fitted model as an ONNX file")
    outputs = model.add_mutually_exclusive_group()
    outputs.add_argument("--of", metavar="NAME", help="the output; default: the goal's")
    outputs.add_argument("--all", action="store_true", help="all the outputs, in one file")
    writes(model, "MODEL.onnx", "beside the study")
    demo = command("demo", "run MR-SUR on the random oscillator", nargs="?", help="keep the demo's study here")
    demo.add_argument("--picture", type=Path, default=Path("demo.png"))
    demo.add_argument("--budget", type=float, default=20.0)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    # argparse takes -1e-3 for an option, unless it has a space in it.
    given = sys.argv[1:] if arguments is None else arguments
    args = parser().parse_args([f" {word}" if re.match(r"-(\.?\d|inf|nan)", word, re.I) else word for word in given])
    as_json = getattr(args, "json", False)
    # A scheduler or a closed terminal stops a command as Ctrl-C does, unless it was started to ignore them.
    before = {
        number: signal.signal(number, signal.default_int_handler)
        for number in _STOPS
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_once, set())
            warnings.filterwarnings("ignore", message=".*torch.jit.script")
            commands = importlib.import_module("mfbo.cli.quick" if args.command in _QUICK else "mfbo.cli.commands")
            reply: Reply = getattr(commands, f"{args.command.replace('-', '_')}_command")(args)
        print(json.dumps(_plain(reply.data), indent=1) if as_json else reply.text)
        return reply.code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        message, code = "Interrupted. Finished runs are stored; give the same command to go on.", INTERRUPTED
        message += " Runs under way carry on, and are then collected. `mfbo stop` ends them." * (
            args.command in ("run", "verify")
        )
    except (StudyError, FitError) as error:
        message, code = str(error), STUDY_ERROR
    except OSError as error:
        message, code = f"{error.filename}: {error.strerror}" if error.filename else str(error), MISTAKE
    except (ValueError, TypeError, ImportError) as error:
        message, code = str(error), MISTAKE
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    with contextlib.suppress(OSError):  # The terminal may be gone.
        print(f"mfbo: {message}", file=sys.stderr)
        if as_json:
            print(json.dumps({"error": message, "code": code}))
    return code


def _show_once(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"mfbo: warning: {message}", file=sys.stderr)


def _plain(data: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(data, dict):
        return {str(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
