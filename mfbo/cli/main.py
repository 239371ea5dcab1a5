"""Arguments, output and exit codes. Nothing here imports torch, so that `--help` is quick."""

import argparse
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

_EPILOG = """exit codes: 0 done; 1 the study cannot go on (every run failed, or its file is damaged or holds
another study); 2 a mistake in the arguments or in a file; 3 ask has no run to hand out; 130 interrupted"""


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
        return sub

    def writes(sub: argparse.ArgumentParser, name: str, default: str) -> None:
        sub.add_argument("target", type=Path, nargs="?", metavar=name, help=f"default: {default}")
        sub.add_argument("-o", "--output", type=Path, metavar=name, help="the same")
        sub.add_argument("--force", action="store_true", help="overwrite a file that this command did not write")

    command("init", "write a commented study file", nargs="?", default=Path("study.toml"))
    run = command("run", "run the simulator until the budget is spent; resumes if stopped")
    run.add_argument("--workers", type=int, help="runs at once")
    ask = command("ask", "hand out the next runs, for jobs that you submit yourself")
    ask.add_argument("-n", type=int, default=1, help="how many")
    tell = command("tell", "record the result of a run that was handed out")
    tell.add_argument("id", type=int)
    tell.add_argument(
        "value", help="a number; nan if the run failed; NAME=NUMBER; or @FILE, to read a program's output"
    )
    tell.add_argument("more", nargs="*", metavar="NAME=NUMBER", help="further outputs")
    tell.add_argument("--variance", help="of the noise in the value")
    tell.add_argument("--cost", help="what the run really cost")
    importer = reads_table(command("import", "add earlier runs from a CSV file, matching columns by name"), "RUNS.csv")
    importer.add_argument("--value", metavar="COLUMN", help="the output's column; default: the study's `output`")
    importer.add_argument("--cost", metavar="COLUMN", help="the cost's column; default: `cost`, if there is one")
    writes(command("export", "write all runs as CSV"), "RUNS.csv", "standard output")
    command("status", "show the spend and the answer so far")
    predict = reads_table(command("predict", "predict at the points of a CSV file"), "POINTS.csv")
    predict.add_argument("--of", metavar="NAME", help="the output to predict; default: all")
    writes(predict, "OUT.csv", "standard output")
    writes(command("report", "write one self-contained HTML page"), "REPORT.html", "beside the study")
    demo = command("demo", "run MR-SUR on the random oscillator", nargs="?", help="keep the demo's study here")
    demo.add_argument("--picture", type=Path, default=Path("demo.png"))
    demo.add_argument("--budget", type=float, default=20.0)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    # argparse takes -1e-3 for an option, unless it has a space in it.
    given = sys.argv[1:] if arguments is None else arguments
    args = parser().parse_args([f" {word}" if re.match(r"-(\.?\d|inf|nan)", word, re.I) else word for word in given])
    as_json = getattr(args, "json", False)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # How a scheduler asks a job to stop.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"mfbo: warning: {message}", file=sys.stderr)
            warnings.filterwarnings("ignore", message=".*torch.jit.script")
            commands = importlib.import_module("mfbo.cli.commands")  # Only now, because it imports torch.
            reply: Reply = getattr(commands, f"{args.command}_command")(args)
        print(json.dumps(_plain(reply.data), indent=1) if as_json else reply.text)
        return reply.code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        message, code = "Interrupted. Finished runs are stored; give the same command to go on.", INTERRUPTED
    except (StudyError, FitError) as error:
        message, code = str(error), STUDY_ERROR
    except OSError as error:
        message, code = f"{error.filename}: {error.strerror}" if error.filename else str(error), MISTAKE
    except (ValueError, TypeError, ImportError) as error:
        message, code = str(error), MISTAKE
    finally:
        signal.signal(signal.SIGTERM, before)
    print(f"mfbo: {message}", file=sys.stderr)
    if as_json:
        print(json.dumps({"error": message, "code": code}))
    return code


def _plain(data: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(data, dict):
        return {str(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
