"""What a command gives back: its answer, its exit code and any table that it writes."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.files import replacing
from mfbo.tables.text import to_csv
from mfbo.tables.workbook import write_workbook

STUDY_ERROR = 1
MISTAKE = 2
NOTHING_TO_ASK = 3
REFUTED = 4
INTERRUPTED = 130


class Reply(NamedTuple):
    """What a command has to say, for people and for `--json`."""

    text: str
    data: Any
    code: int = 0


def table_reply(args: Namespace, store: Path, header: list[str], rows: list[list[Any]]) -> Reply:
    """As CSV, or as a workbook if the target's name ends in .xlsx."""
    text, target = to_csv(header, rows), args.output or args.target
    if target is None:
        return Reply(text.removesuffix("\n"), [dict(zip(header, row, strict=True)) for row in rows])
    check_target(args, store, target, to_csv(header, []))
    if target.suffix.lower() == ".xlsx":
        write_workbook(target, header, rows)
    else:
        with replacing(target) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="")
    return Reply(f"Wrote {len(rows)} rows to {target}.", {"file": str(target), "rows": len(rows)})


def check_target(args: Namespace, store: Path, target: Path, start: str) -> None:
    """A file may be replaced if it begins as this command's own output does. A workbook may have been edited."""
    if not target.is_file() or target.stat().st_size == 0:
        return
    if target.resolve() in (args.study.resolve(), store.resolve()):
        raise ValueError(f"{target} is the study itself. Choose another name.")
    with target.open("rb") as file:
        if not args.force and file.read(len(start.encode())) != start.encode():
            raise ValueError(
                f"{target} exists and was not written by this command. Choose another name, or pass --force."
            )
