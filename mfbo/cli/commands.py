"""The commands that need the study's model."""

import dataclasses
import inspect
import itertools
import math
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from mfbo.checks import positive, whole
from mfbo.cli import config, document
from mfbo.cli.demo import demo
from mfbo.cli.quick import warn_of_edit
from mfbo.cli.reply import NOTHING_TO_ASK, REFUTED, Reply, check_target, table_reply
from mfbo.display import text_table
from mfbo.errors import DataWarning, StudyError
from mfbo.export.model import START as ONNX_START
from mfbo.plots import page
from mfbo.plots.canvas import varying
from mfbo.runners.detached import require_posix
from mfbo.runners.program import Program
from mfbo.runners.slurm import Slurm
from mfbo.space.cells import parameter_column
from mfbo.space.space import Space
from mfbo.store.definition import differences
from mfbo.store.store import Store
from mfbo.study.definition import DifferentStudy
from mfbo.study.importing import read_runs, required_inputs, table_of
from mfbo.study.screening import NEGLIGIBLE, inputs_to_hold
from mfbo.study.study import Study
from mfbo.tables.trials import output_columns


def run_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    runner = _runner(args, spec)
    study = spec.study()
    study.run(**runner)
    return _status(study)


def verify_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    runner = _runner(args, spec)
    result = spec.study(create=False).verify(runs=whole(args.runs, "--runs", 1), **runner)
    survived = result.details["survived"]
    return Reply(str(result), {"survived": survived, "result": dataclasses.asdict(result)}, 0 if survived else REFUTED)


def _runner(args: Namespace, spec: config.Config) -> dict[str, Any]:
    """The keywords with which a study makes runs of the file's program."""
    require_posix(f"mfbo {args.command}")
    space = spec.study(create=False).space
    needed = [*required_inputs(space), *space.fidelity.names]
    jobs_folder = (spec.slurm or {}).get("folder")
    if jobs_folder is not None and spec.simulator.get("folder", jobs_folder) != jobs_folder:
        warnings.warn("[simulator] and [slurm] each have a folder. New runs go in that of [slurm].", stacklevel=1)
    program: Any = Program(
        args.study, needed, space.outputs.sizes, spec.simulator, space.other_names, space.inputs.names, jobs_folder
    )
    for params in _extremes(space):
        program.check(params)
    for name, samples in _samples(space).items():
        program.check_rounding(name, samples)
    workers = whole(spec.simulator.get("workers", 1) if args.workers is None else args.workers, "workers", 1)
    if workers > 1 and program.shares_its_file():
        message = "file is outside the runs' folders, so with several workers a run may read another's result."
        warnings.warn(message, DataWarning, stacklevel=1)
    slurm = None if spec.slurm is None else Slurm(**spec.slurm)
    return {"simulator": program, "workers": workers, "executor": slurm, "progress": sys.stderr.isatty()}


def ask_command(args: Namespace) -> Reply:
    study = config.load(args.study).study()
    trials = study.ask(whole(args.n, "-n", 1))
    if not trials:
        pending = sum(trial.state == "pending" for trial in study.trials)
        return Reply(f"There is no run to hand out, and {pending} are pending.", [], NOTHING_TO_ASK)
    lines = [" ".join([str(t.id), *(f"{name}={value}" for name, value in t.params.items())]) for t in trials]
    return Reply("\n".join(lines), [{"id": t.id, "params": t.params, "cost": t.cost} for t in trials])


def amend_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    if (before := Store(spec.path).header()) is None:
        raise StudyError(f"There is no study in {spec.path} yet, so the file can simply be edited.")
    parameters = inspect.signature(Study).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name != "path"}
    Study.load(spec.path, device="cpu").amend(**defaults | spec.arguments)
    spec.mark_as_stored()
    after = Store(spec.path).header()
    assert after is not None
    old, new = (
        {**dict.fromkeys(after.definition), **header.definition, "budget": header.budget} for header in (before, after)
    )
    lines = [line.replace("stored", "was", 1).replace(", given", ", now", 1) for line in differences(old, new)]
    return Reply(
        "\n".join(["Amended, with all runs kept:", *lines]) if lines else "Nothing has changed.", {"changes": lines}
    )


def import_command(args: Namespace) -> Reply:
    spec = config.load(args.study)
    space = spec.study(create=False).space
    output = args.value or (None if spec.output == "value" or space.outputs.given else spec.output)
    options = {"decimal": args.decimal, "columns": _mapped(args), "sheet": args.sheet}
    # The table is checked first, so that a faulty one leaves no new study behind.
    table = table_of(space, args.table, **options)
    runs, column = read_runs(space, table, output, args.cost)
    added = spec.study().add_table(args.table, value=output, cost=args.cost, **options)
    failed = sum(not outcome.values for _, outcome in runs)
    text = f"Added {added} of {len(runs)} runs, with {column!r} as the output."
    for count, one, several in [
        (len(runs) - added, "was there already", "were there already"),
        (failed, "has no value, and counts as failed", "have no value, and count as failed"),
        (
            table.skipped,
            "more row was skipped, as a comment or for its state",
            "more rows were skipped, as comments or for their state",
        ),
    ]:
        text += f" {count} {one if count == 1 else several}." if count else ""
    return Reply(text, {"added": added, "rows": len(runs), "failed": failed})


def status_command(args: Namespace) -> Reply:
    return _status(_to_look_at(args.study)[0])


def sensitivity_command(args: Namespace) -> Reply:
    study, share = _to_look_at(args.study)[0], NEGLIGIBLE if args.share is None else positive(args.share, "--share")
    indices, names = {name: study.sensitivity(name) for name in _outputs(study, args.of)}, varying(study)
    held = inputs_to_hold(indices, names, share)
    rows = [
        {"input": name}
        | {
            f"for {study.space.outputs.label(output)}": f"{own.total[name]:.3f} +/- {own.total_std[name]:.3f}"
            for output, own in indices.items()
        }
        for name in sorted(names, key=lambda name: -max(own.total[name] for own in indices.values()))
    ]
    advice = f"No input can be held yet: each may have more than {100 * share:g}% of some output's variance."
    if held:
        advice = f"These can be held: {', '.join(held)}. "
        advice += f"Together they have under {100 * share:g}% of each output's variance."
    lines = ["Each input's share of the variance, with its interactions:", text_table(rows), advice]
    data = {"outputs": {name: dataclasses.asdict(own) for name, own in indices.items()}, "can_be_held": held}
    return Reply("\n".join(lines), data)


def predict_command(args: Namespace) -> Reply:
    study, store = _to_look_at(args.study)
    names, outputs = list(study.inputs), study.space.outputs
    measurements = study.needs.measurements
    settings = [names[i] for i in measurements.known] if measurements else None
    table = table_of(study.space, args.table, args.decimal, _mapped(args), args.sheet, settings)
    if measurements and settings and not any(table.has(names[i]) for i in measurements.unknown):
        names = settings
    points = {name: parameter_column(study.space, table, name) for name in names}
    columns = dict(points)
    for output in _outputs(study, args.of):
        for field, values in vars(study.predict(points, output)).items():
            title = f"{output}_{field}" if len(outputs.names) > 1 else f"predicted_{field}" if field in names else field
            if values is not None:
                numbers = values.reshape(len(values), -1).T.tolist()
                columns |= zip(output_columns(title, outputs.size(output)), numbers, strict=True)
    return table_reply(args, store, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def report_command(args: Namespace) -> Reply:
    study, store = _to_look_at(args.study)
    target = args.output or args.target or args.study.with_suffix(".html")
    check_target(args, store, target, page.START)
    page.report(study, target, title=args.study.stem)
    return Reply(f"Wrote {target}.", {"file": str(target)})


def export_model_command(args: Namespace) -> Reply:
    study, store = _to_look_at(args.study)
    target = args.output or args.target or args.study.with_suffix(".onnx")
    check_target(args, store, target, ONNX_START)
    study.export_model(target, _outputs(study) if args.all else args.of)
    return Reply(f"Wrote {target}.", {"file": str(target)})


def demo_command(args: Namespace) -> Reply:
    return demo(args.study, args.picture, args.budget)


def _to_look_at(toml: Path) -> tuple[Study, Path]:
    """The study and where it is stored. If its file has been edited, or is faulty, that is the stored one."""
    try:
        spec = config.load(toml)
        return spec.study(create=False), spec.path
    except (DifferentStudy, ValueError, TypeError) as error:
        try:
            path = document.store_path(toml, document.parse(toml))
        except ValueError:
            path = document.store_path(toml, {})
        if not path.exists():
            raise
        if not isinstance(error, DifferentStudy):
            print(f"mfbo: warning: {error}", file=sys.stderr)
        warn_of_edit(toml)
        return Study.load(path), path


def _outputs(study: Study, name: str | None = None) -> list[str]:
    """The one that is named, or else all that any run has given."""
    outputs, trials = study.space.outputs, study.trials
    given = [own for own in outputs.names if any(own in trial.values for trial in trials)]
    return [outputs.named(name)] if name else given or outputs.names


def _mapped(args: Namespace) -> dict[str, str]:
    pairs = [text.partition("=") for text in args.column]
    if not all(sign for _, sign, _ in pairs):
        raise ValueError(f"--column takes NAME=COLUMN; got {args.column}.")
    return {name.strip(): column for name, _, column in pairs}


def _extremes(space: Space) -> list[dict[str, Any]]:
    """The parameters that take most room to write: the bounds, at each fidelity and with each category."""
    inputs, fidelity = space.inputs, space.fidelity
    ends = [inputs.decode(corner) for corner in inputs.bounds]
    ends += [ends[0] | {inputs.names[i]: value} for i, item in inputs.categories.items() for value in item.values]
    levels = [fidelity.params_at(code) for code in fidelity.codes or [1]]
    return [end | level for end, level in itertools.product(ends, levels)]


def _samples(space: Space) -> dict[str, list[tuple[float, float]]]:
    """Values that each numeric parameter may take, each with the scale against which its rounding counts.

    That is an input's range. For a listed value, or one on a logarithmic scale, it is the value's own size.
    """
    inputs, (low, high) = space.inputs, space.inputs.bounds
    shares = [0, 1, *(i * math.sqrt(2) % 1 for i in range(1, 30))]
    points = [inputs.decode(low + share * (high - low)) for share in shares] + _extremes(space)
    samples = {}
    for i, name in enumerate(space.names):
        values = [point[name] for point in points if isinstance(point.get(name), int | float)]
        span = max(values, default=0) - min(values, default=0)
        is_linear = name in inputs.names and i not in inputs.categories and span > 0 and i not in inputs.logs
        samples[name] = [(value, span if is_linear else min(abs(value), span or math.inf)) for value in values]
    return samples


def _status(study: Study) -> Reply:
    trials = study.trials
    data: dict[str, Any] = {state: sum(t.state == state for t in trials) for state in ("done", "pending", "failed")}
    result = study.result() if data["done"] else None
    earlier = study.asked[:-1] if result else []
    data["earlier"] = [{"question": own.question, "result": dataclasses.asdict(own.answer)} for own in earlier]
    asked = "\n".join(f"Question {number} was: {own.question}" for number, own in enumerate(earlier, 1))
    rest = [
        {"id": t.id, "state": t.state, "reason": (t.reason or "").split("\n")[0]}
        for t in trials
        if t.state in ("pending", "failed")
    ]
    text = "\n".join(filter(None, [asked, str(study), str(result or ""), text_table(rest[-10:])]))
    return Reply(
        text, {"spent": study.spent, "budget": study.budget, **data, "result": result and dataclasses.asdict(result)}
    )
