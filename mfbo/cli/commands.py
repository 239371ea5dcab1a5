"""One function for each command."""

import dataclasses
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path
from typing import Any

from mfbo.checks import whole
from mfbo.cli import config
from mfbo.cli.demo import demo
from mfbo.cli.reply import NOTHING_TO_ASK, Reply
from mfbo.cli.values import told
from mfbo.display import text_table
from mfbo.plots import page
from mfbo.runners.program import Program
from mfbo.study.importing import parameter_column, read_runs, required_columns
from mfbo.study.study import Study
from mfbo.tables.table import Table, to_csv
from mfbo.tables.trials import output_columns, trial_table


def init_command(args: Namespace) -> Reply:
    with args.study.open("x", encoding="utf-8") as file:
        file.write(resources.files("mfbo.cli").joinpath("template.toml").read_text())
    return Reply(f"Wrote {args.study}. Edit it, then: mfbo run {args.study}", {"file": str(args.study)})


def run_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    space = spec.study(create=False).space
    program = Program(args.study, space.names, space.outputs.sizes, spec.simulator)
    workers = whole(spec.simulator.get("workers", 1) if args.workers is None else args.workers, "workers", 1)
    study = spec.study()
    with ThreadPoolExecutor(workers) as threads:
        try:
            study.run(program, workers, threads, progress=sys.stderr.isatty())
        finally:
            program.stop()
    return _status(study)


def ask_command(args: Namespace) -> Reply:
    study = config.load(args.study).study()
    trials = study.ask(whole(args.n, "-n", 1))
    if not trials:
        pending = sum(trial.state == "pending" for trial in study.trials)
        return Reply(f"There is no run to hand out, and {pending} are pending.", [], NOTHING_TO_ASK)
    lines = [" ".join([str(t.id), *(f"{name}={value}" for name, value in t.params.items())]) for t in trials]
    return Reply("\n".join(lines), [{"id": t.id, "params": t.params, "cost": t.cost} for t in trials])


def tell_command(args: Namespace) -> Reply:
    study = config.load(args.study).study(create=False)
    value, variance, cost = told(args, study.space.outputs.sizes)
    study.tell(whole(args.id, "The id", 0), value, variance, cost)
    trial = study.trials[args.id]
    return Reply(f"Trial {trial.id} is {trial.state}.", dataclasses.asdict(trial))


def import_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    space = spec.study(create=False).space
    output = args.value or (None if spec.output == "value" or space.outputs.given else spec.output)
    # The table is checked first, so that a faulty one leaves no new study behind.
    runs, output = read_runs(space, Table.of_file(args.table, required_columns(space), args.decimal), output, args.cost)
    added = spec.study().add_table(args.table, value=output, cost=args.cost, decimal=args.decimal)
    failed = sum(not outcome.values for _, outcome in runs)
    text = f"Added {added} of {len(runs)} runs, with {output!r} as the output."
    text += f" {len(runs) - added} were there already." if added < len(runs) else ""
    text += f" {failed} have no value, and count as failed." if failed else ""
    return Reply(text, {"added": added, "rows": len(runs), "failed": failed})


def export_command(args: Namespace) -> Reply:
    study = config.load(args.study).study(create=False)
    return _table_reply(
        args, *trial_table([*study.space.names, *study.space.other_names], study.space.outputs.sizes, study.trials)
    )


def status_command(args: Namespace) -> Reply:
    return _status(config.load(args.study).study(create=False))


def predict_command(args: Namespace) -> Reply:
    study = config.load(args.study).study(create=False)
    names = list(study.inputs)
    table = Table.of_file(args.table, [name for name in required_columns(study.space) if name in names], args.decimal)
    columns = {name: parameter_column(study.space, table, name) for name in names}
    points, outputs = dict(columns), study.space.outputs
    for output in [outputs.named(args.of)] if args.of else outputs.names:
        if args.of or len(outputs.names) == 1 or any(output in trial.values for trial in study.trials):
            for field, values in vars(study.predict(points, output)).items():
                title = (
                    f"{output}_{field}" if len(outputs.names) > 1 else f"predicted_{field}" if field in names else field
                )
                if values is not None:
                    numbers = values.reshape(len(values), -1).T.tolist()
                    columns |= zip(output_columns(title, outputs.size(output)), numbers, strict=True)
    return _table_reply(args, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def report_command(args: Namespace) -> Reply:
    target = args.output or args.target or args.study.with_suffix(".html")
    _check_target(args, target, page.START)
    page.report(config.load(args.study).study(create=False), target, title=args.study.stem)
    return Reply(f"Wrote {target}.", {"file": str(target)})


def demo_command(args: Namespace) -> Reply:
    return demo(args.study, args.picture, args.budget)


def _status(study: Study) -> Reply:
    trials = study.trials
    data: dict[str, Any] = {state: sum(t.state == state for t in trials) for state in ("done", "pending", "failed")}
    result = study.result() if data["done"] else None
    rest = [
        {"id": t.id, "state": t.state, "reason": (t.reason or "").split("\n")[0]} for t in trials if t.state != "done"
    ]
    text = "\n".join(filter(None, [str(study), str(result or ""), text_table(rest[-10:])]))
    return Reply(
        text, {"spent": study.spent, "budget": study.budget, **data, "result": result and dataclasses.asdict(result)}
    )


def _table_reply(args: Namespace, header: list[str], rows: list[list[Any]]) -> Reply:
    text, target = to_csv(header, rows), args.output or args.target
    if target is None:
        return Reply(text.removesuffix("\n"), [dict(zip(header, row, strict=True)) for row in rows])
    _check_target(args, target, to_csv(header, []))
    target.write_text(text, encoding="utf-8", newline="")
    return Reply(f"Wrote {len(rows)} rows to {target}.", {"file": str(target), "rows": len(rows)})


def _check_target(args: Namespace, target: Path, start: str) -> None:
    """A file may be replaced if it begins as this command's own output does."""
    if not target.is_file() or target.stat().st_size == 0:
        return
    if target.resolve() in (args.study.resolve(), config.load(args.study).path.resolve()):
        raise ValueError(f"{target} is the study itself. Choose another name.")
    with target.open("rb") as file:
        if not args.force and file.read(len(start.encode())) != start.encode():
            raise ValueError(
                f"{target} exists and was not written by this command. Choose another name, or pass --force."
            )
