"""A study as one self-contained HTML page."""

import base64
import contextlib
import io
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

from mfbo.display import beside, cell, extremes
from mfbo.errors import StudyError
from mfbo.files import replacing
from mfbo.goals.pareto import Pareto
from mfbo.plots import calibration, costs, outputs, response
from mfbo.plots.answer import Rows, answer_tables, binding_outputs
from mfbo.plots.canvas import goal_outputs, pyplot, varying
from mfbo.report.result import Result
from mfbo.study.questions import Asked
from mfbo.study.study import Study
from mfbo.tables.trials import trial_table

START = '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="mfbo">'
_MOST_ROWS, _OPEN_UP_TO = 1000, 60
_MOST_OUTPUTS = 4
_MOST_SLICES = 6
_WIDE = 7.0  # Inches. On a phone a wider picture scrolls, since shrinking it would leave its text too small.
_KEYS = {
    "The model": "Lines are predictions, in their 95% bands. Dots are runs, and are fainter the further they lie from "
    "the slice. Far from the runs, the model is a guess.",
    "The two inputs": "Dots are runs, whatever their other inputs. Grey breaks a limit, and hatching is not allowed.",
    "The design and": "The other designed inputs are at the answer. The designs that meet every limit are in colour.",
    "What the next run": "Each dot is a run that could be made next. It shows whether a cheap or a dear one would pay.",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; font-size: 1.15rem; border-bottom: 1px solid #d5dae1 }
img { max-width: 100%; height: auto } pre, .table { overflow-x: auto }
.answer { font-size: 1.2rem; background: #eef3f9; padding: .8rem 1rem; border-radius: 6px }
.verified { background: #e6f4ea } .refuted { background: #fbe4e4 } h3 { font-size: 1rem; margin-top: 1.6rem }
.warning { background: #fdf3dc; padding: .5rem 1rem; border-radius: 6px }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
.table { margin: 1rem 0 } details td, .word { white-space: nowrap }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #e6e9ee }
.key { color: #4b5563; font-size: .9rem; margin: 0 }
@media (max-width: 40rem) { th, td { padding: .15rem .4rem } }
@media (max-width: 40rem) { .wide { overflow-x: auto } .wide img { min-width: 36rem } }
"""


def report(study: Study, path: str | os.PathLike[str], *, title: str = "mfbo study") -> None:
    """Write a self-contained HTML page with a study's answer, warnings, plots and trials.

    Args:
        study: A study that has finished runs.
        path: The file to write.
        title: The title of the page.

    Examples:
        >>> from pathlib import Path
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
        >>> mfbo.plots.report(study, "report.html", title="Wing")
        >>> "<h1>Wing</h1>" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    result, asked = study.result(), study.asked
    parts = [
        f'{START}<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        *([f"<p>{escape(asked[-1].question)}.</p>"] if len(asked) > 1 else ()),
        *_verification(result, "<h2>The model's answer, with the fresh runs too</h2>"),
        *_answer(result, answer_tables(study, result)),
        _lines(str(study).split("\n")),
        *_project(study, asked),
        *(_section(caption, plot(study)) for caption, plot in _plots(study)),
        *_diagnostics(study),
        _trials(study),
        "</body></html>\n",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", newline="")


def _answer(result: Result, tables: Iterable[Rows] = (), kind: str = "answer") -> Iterator[str]:
    opening, *rest = result.message.split("\n")
    yield f'<p class="{kind}">{_text(opening)}</p>'
    yield from (f'<p class="warning">{escape(warning)}</p>' for warning in result.warnings)
    yield from map(_rows, tables)
    for is_a_table, group in itertools.groupby(rest, key=lambda line: "  " in line):
        lines = list(group)
        yield "<pre>" + escape("\n".join(lines)) + "</pre>" if is_a_table else _lines(lines)


def _verification(result: Result, then: str = "") -> Iterator[str]:
    """What fresh runs showed comes first, since that is what can be signed."""
    if found := result.details.get("verification"):
        verdict = Result(message=found["message"], warnings=found["warnings"])
        yield from _answer(verdict, kind="answer verified" if found["details"]["survived"] else "answer refuted")
        yield then


def _project(study: Study, asked: Sequence[Asked]) -> Iterator[str]:
    """Each question in turn, if there has been more than one."""
    if len(asked) == 1:
        return
    yield "<h2>The project, question by question</h2>"
    for number, (question, answer, importance) in enumerate(asked[:-1], 1):
        yield f"<h3>{number}. {escape(question)}</h3>"
        yield from _answer(answer, kind="earlier")
        yield from _verification(answer)
        if importance:
            names = sorted(
                next(iter(importance.values())), key=lambda name: -max(own[name] for own in importance.values())
            )
            titles = {f"rough share of {study.space.outputs.label(output)}": own for output, own in importance.items()}
            yield _rows(
                [{"input": name} | {title: f"{own[name]:.0%}" for title, own in titles.items()} for name in names]
            )
        if samples := {name: own for name, own in (answer.samples or {}).items() if name in varying(study)}:
            yield _image(f"The posterior of question {number}", calibration.pairs_of(study, samples))
    yield f"<h3>{len(asked)}. {escape(asked[-1].question)}</h3>"
    yield "<p>Its answer is at the top of this page, and the pictures below are of its model.</p>"


def _plots(study: Study) -> Iterator[tuple[str, Callable[[Study], Any]]]:
    first, *others = goal_outputs(study)
    binding = binding_outputs(study, study.result())
    others = sorted(others, key=lambda name: name not in binding)[: _MOST_OUTPUTS - 1]
    names, of = varying(study), {name: f" of {name}" * bool(study.outputs) for name in goal_outputs(study)}
    if study.needs.measurements:
        # The emulator is only good near the posterior, so pictures of it over all the inputs would mislead.
        yield "The posterior", calibration.plot_pairs
        for name in (first, *others):
            yield f"The fit{of[name]}", partial(calibration.plot_fit, output=name)
        yield "Spend at each level", costs.plot_spend
        return
    designed = [study.space.inputs.names[column] for column in study.needs.designed]
    designed = [name for name in designed if study.space.inputs.names.index(name) not in study.space.inputs.integers]
    if has_a_design_map := len(study.needs.aims) == 1 and len(designed) > 1:
        along = [name for name in response.ranked_inputs(study, first) if name in designed][:2]
        yield "The design and its limits", partial(response.plot_design, along=along)
    if isinstance(study.goal, Pareto):
        yield "The front", outputs.plot_front
    elif study.needs.aims or (study.needs.estimand and not study.needs.threshold):
        yield "The outputs' scatter" + " at the answer" * bool(study.needs.aims), outputs.plot_scatter
    if study.needs.threshold and len(names) > 1:
        # The inputs that drive an event can be others than those that drive the variance.
        shares = study.result().details["importance"]
        names = sorted(names, key=lambda name: -shares[name])
        yield "Each input's part in the event", response.plot_importance
    elif len(names) > 1:
        names = response.ranked_inputs(study, first)
        with contextlib.suppress(ValueError, StudyError):  # Correlated inputs have no indices, nor have two runs.
            for name in (first, *(name for name in others if name in binding)):
                study.sensitivity(name, rough=True)
                bars = partial(response.plot_sensitivity, output=name, rough=True)
                yield f"Each input's share of the variance{of[name]}", bars
    for name in (first, *others):
        slices = partial(response.plot_slices, along=names[:_MOST_SLICES]) if len(names) > 1 else response.plot_model
        yield (
            f"The model{of[name]}",
            partial(outputs.plot_curve if study.space.outputs.size(name) else slices, output=name),
        )
    if study.needs.threshold:
        yield "The probability", response.plot_probability
    elif len(names) > 1 and not (has_a_design_map or study.space.outputs.size(first)):
        yield "The two inputs that matter most", partial(response.plot_contour, output=first)
    if study.spend:
        yield "Spend at each level", costs.plot_spend
        if any(t.cost for t in study.trials if t.state == "done") and study.gains() is not None:
            yield "What the next run would gain", costs.plot_pareto
    if _diagnostics(study):
        yield f"Each run{of[first]}, predicted from the others", response.plot_leave_one_out


def _diagnostics(study: Study) -> list[str]:
    """A surrogate of the user's own has none."""
    try:
        found = study.diagnose(goal_outputs(study)[0])
    except StudyError:
        return []
    return [_rows(found.levels), _lines(found.choices)]


def _trials(study: Study) -> str:
    space, trials = study.space, study.trials[-_MOST_ROWS:]
    header, rows = trial_table([*space.names, *space.other_names], space.outputs.sizes, trials)
    columns = {}
    for name, values in zip(header, zip(*rows, strict=True), strict=False):
        if name in space.inputs.names:
            columns[space.labelled(name)] = [space.inputs.shown(name, value) for value in values]
        elif not name.endswith("]") and (not columns or any(value not in (None, False) for value in values)):
            ends = extremes(values)
            columns[space.labelled(name)] = [beside(value, ends) for value in values]
    count = f"The last {_MOST_ROWS} trials" if len(study.trials) > _MOST_ROWS else f"All {len(rows)} trials"
    table = _table(list(columns), list(zip(*columns.values(), strict=True)))
    return f"<h2>Trials</h2><details{' open' * (len(rows) <= _OPEN_UP_TO)}><summary>{count}</summary>{table}</details>"


def _section(caption: str, figure: Any) -> str:
    key = "".join(f'<p class="key">{text}</p>' for start, text in _KEYS.items() if caption.startswith(start))
    return f"<h2>{escape(caption)}</h2>{key}{_image(caption, figure)}"


def _image(caption: str, figure: Any) -> str:
    kind = "wide" if figure.get_figwidth() > _WIDE else "narrow"
    return f'<div class="{kind}"><img alt="{escape(caption)}" src="{_embedded(figure)}"></div>'


def _text(text: str) -> str:
    """Escaped, and with no line break at the sign of an exponent."""
    return re.sub(r"[\d.]+e-\d+", r'<span class="word">\g<0></span>', escape(text))


def _lines(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else ""


def _embedded(figure: Any) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=100, metadata={"Software": None})
    pyplot().close(figure)
    return f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"


def _rows(rows: Rows) -> str:
    return _table(list(rows[0]), [list(row.values()) for row in rows])


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (_text(cell(value).partition("\n")[0]) for value in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    lines = "\n".join([line("th", header), *(line("td", row) for row in rows)])
    return f'<div class="table"><table>{lines}</table></div>'
