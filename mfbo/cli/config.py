"""A study's TOML file."""

import difflib
import inspect
import math
import re
import shlex
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from scipy import stats

import mfbo
from mfbo.checks import finite
from mfbo.cli.document import FILE_NOTE, fingerprint, parse, store_path
from mfbo.fidelities import FIDELITIES, Fidelities
from mfbo.goals import GOALS, Calibrate
from mfbo.models.surrogate.forms import CHOICES
from mfbo.space.fidelity import Fidelity
from mfbo.space.given_samples import POSTERIOR
from mfbo.space.marginals import MOMENT_FAMILIES, with_moments
from mfbo.store.store import Store
from mfbo.study.encoding import revive
from mfbo.study.study import Study
from mfbo.tables.text import folded, number

_SPELLINGS = {"log-normal": "lognormal", "log_normal": "lognormal", "gaussian": "normal", "truncated": "normal"}

_STUDY = ("budget", "noisy", "initial", "seed", "device", "inference", "refit", "gradients")
_MODEL = ("nu", "wide_priors", "hedged", "anova", "rho", "bends", "noise", "noise_prior", *CHOICES)
_SECTIONS = ("inputs", "fidelity", "goal", "simulator", "model", "outputs", "slurm")
_SIMULATOR = ("command", "workers", "timeout", "pattern", "file", "folder", "templates")
_VERBATIM = (
    "name",
    "output",
    "path",
    "command",
    "pattern",
    "file",
    "folder",
    "values",
    "levels",
    "distribution",
    "unlinked",
    "subject_to",
    "templates",
    "allowed",
    "candidates",
    "minimize",
    "maximize",
    "reference",
    "uses",
    "statistic",
    "observed",
    "unit",
    "gradients",
)
_FLAGS = (
    "noisy",
    "log",
    "integer",
    "above",
    "latent",
    "resumes",
    "same_level",
    "published",
    "bends",
    "inside_only",
    "ordered",
    "relative",
    "discrepancy",
)


def named_distribution(family: Any, keys: dict[str, Any], where: str) -> Any:
    """One of `MOMENT_FAMILIES` by its mean and std, a uniform or truncated normal one, or any of SciPy's."""
    family = _SPELLINGS.get(str(family), str(family))
    numbers = {key: finite(value, f"{key} in {where}") for key, value in keys.items()}
    given = set(numbers)
    if family == "uniform" and given == {"low", "high"}:
        return stats.uniform(numbers["low"], numbers["high"] - numbers["low"])
    if family in MOMENT_FAMILIES and given == {"mean", "std"}:
        return with_moments(family, numbers["mean"], numbers["std"])
    if family == "normal" and given - {"low", "high"} == {"mean", "std"} and numbers["std"] > 0:
        ends = (numbers.get("low", -math.inf), numbers.get("high", math.inf))
        return stats.truncnorm(
            *((end - numbers["mean"]) / numbers["std"] for end in ends), numbers["mean"], numbers["std"]
        )
    scipys = {
        name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
    }
    if family not in (*scipys, *MOMENT_FAMILIES):
        near = "".join(
            f" Did you mean {name!r}?" for name in difflib.get_close_matches(family, [*MOMENT_FAMILIES, *scipys], 1)
        )
        raise ValueError(f"There is no distribution {family!r}, which {where} names.{near}")
    if family not in scipys:
        cut = ", and low or high to truncate it" * (family == "normal")
        raise ValueError(f"A {family} distribution takes mean and a positive std{cut}; {where} has {numbers}.")
    source = scipys[family]
    shapes = {name.lower(): name for name in (source.shapes or "").replace(",", " ").split()}
    optional = ["loc", "scale"] if isinstance(source, stats.rv_continuous) else ["loc"]
    if not set(shapes) <= given <= {*shapes, *optional}:
        raise ValueError(
            f"SciPy's {family} takes {', '.join([*shapes.values(), *optional])}; {where} has {sorted(given)}."
        )
    return source(**{shapes.get(key, key): value for key, value in numbers.items()})


@dataclass(frozen=True)
class Config:
    """`Study`'s arguments, where it is stored, its output's name, and its sections on making runs."""

    arguments: dict[str, Any]
    path: Path
    output: str
    simulator: dict[str, Any]
    slurm: dict[str, Any] | None
    fingerprint: str

    def study(self, create: bool = True) -> Study:
        """The stored study. Unless `create` is set, one that is not stored yet stays in memory."""
        study = Study(**self.arguments, path=self.path if create or self.path.exists() else None)
        if create:
            self.mark_as_stored()
        return study

    def mark_as_stored(self) -> None:
        """Note that the file, as it now is, defines the stored study. Quick commands can then tell if it is edited."""
        store = Store(self.path)
        if store.note(FILE_NOTE) != self.fingerprint:
            with store.changing() as transaction:
                transaction.set_note(FILE_NOTE, self.fingerprint)


def load(path: Path) -> Config:
    """Read and check a study's file."""
    try:
        known = (*_STUDY, *_SECTIONS, "output", "path", "allowed", "candidates")
        document = parse(path)
        top = _table(document, known, "the top of the file", ("budget", "inputs", "goal"))
        arguments, stored = {key: top[key] for key in _STUDY if key in top}, store_path(path, document)
        if "candidates" in top and isinstance(top["inputs"], list):
            arguments["inputs"] = [str(name).strip() for name in top["inputs"]]
        else:
            items = _dict(top["inputs"], "[inputs]").items()
            arguments["inputs"] = {name.strip(): _input(name, item) for name, item in items}
        if "allowed" in top:
            arguments["allowed"] = top["allowed"]
        if "candidates" in top:
            arguments["candidates"] = _table_in(path.parent / str(top["candidates"]), stored, "candidates")
        names = list(arguments["inputs"])
        if "fidelity" in top:
            arguments["fidelity"] = _fidelity(top["fidelity"])
            names += arguments["fidelity"].names
        if len(set(map(folded, names))) < len(names):
            raise ValueError(f"Two of the names {names} are the same, but for letter case.")
        if "outputs" in top:
            arguments["outputs"] = _outputs(top["outputs"])
        arguments["goal"] = _build(top["goal"], GOALS, "[goal]", names)
        if isinstance(arguments["goal"], Calibrate) and isinstance(arguments["goal"].observed, str):
            arguments["goal"].observed = _table_in(path.parent / arguments["goal"].observed, stored, "goal", "observed")
        if getattr(goal := arguments["goal"], "distribution", None) is not None:
            goal.distribution = _with_files(goal.distribution, path.parent, stored, arguments["inputs"])
        model = top.get("model", {})
        arguments["model_options"] = folded(model) if isinstance(model, str) else _table(model, _MODEL, "[model]")
        simulator = _table(top.get("simulator", {}), _SIMULATOR, "[simulator]")
        if isinstance(simulator.get("command"), str):
            simulator["command"] = shlex.split(simulator["command"])
        slurm = (
            {folded(key): value for key, value in _dict(top["slurm"], "[slurm]").items()} if "slurm" in top else None
        )
        output = str(top.get("output", "value"))
        return Config(arguments, stored, output, simulator, slurm, fingerprint(document))
    except (ValueError, TypeError) as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _table_in(file: Path, study: Path, *keys: str) -> Any:
    """A table's file. If that is gone, its columns as the study stored them, under these keys of its definition."""
    header = None if file.exists() else Store(study).header()
    data: Any = header and header.definition
    for key in keys:
        data = data and data.get(key)
    if not data:
        return file
    warnings.warn(f"{file} is not there, so the study's own copy of its table is used.", stacklevel=1)
    return revive(data, {})


def _with_files(distribution: Any, folder: Path, study: Path, inputs: Any) -> Any:
    """With each file of samples found beside the study file. If one is gone, the study has its own copy of them all."""
    labels = (
        [value for item in dict(inputs).values() for value in getattr(item, "values", [item])]
        if isinstance(inputs, dict)
        else []
    )

    def located(item: Any) -> Any:
        is_a_file = isinstance(item, str) and folded(item) != POSTERIOR and item not in labels
        return folder / item if is_a_file and Path(item).suffix else item

    found = (
        {key: located(item) for key, item in distribution.items()}
        if isinstance(distribution, dict)
        else located(distribution)
    )
    for file in found.values() if isinstance(found, dict) else [found]:
        if isinstance(file, Path) and (kept := _table_in(file, study, "goal", "distribution")) is not file:
            return kept
    return found


def _dict(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a table of keys; got {value!r}.")
    return value


def _table(value: Any, known: Collection[str], where: str, required: Collection[str] = ()) -> dict[str, Any]:
    """A table with its keys in their usual form, and its values as numbers and flags where they spell them."""
    table = {}
    for given, item in _dict(value, where).items():
        key = (
            re.sub("ise$", "ize", folded(given)) if folded(given).endswith("imise") else folded(given).replace("-", "_")
        )
        if key in table:
            raise ValueError(f"{given!r} is given twice in {where}.")
        if key not in known:
            near = difflib.get_close_matches(key, list(known), 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(known)}."
            raise ValueError(f"{given!r} cannot be used in {where}. {hint}")
        table[key] = item if key in (*_VERBATIM, *_SECTIONS) else _typed(item)
        if key in _FLAGS and table[key] not in (True, False):
            raise ValueError(f"{key} in {where} must be true or false; got {item!r}.")
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{missing[0]!r} is missing from {where}.")
    return table


def _typed(value: Any) -> Any:
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if not isinstance(value, str):
        return value
    try:
        result = number(value, ".")
    except ValueError as error:
        if "ambiguous" in str(error):
            raise
        return {"true": True, "false": False}.get(folded(value), folded(value))
    return int(result) if result.is_integer() else result


def _input(name: str, item: Any) -> Any:
    if not isinstance(item, list | dict):
        return item if isinstance(item, str) and isinstance(_typed(item), str) else _typed(item)
    if isinstance(item, list) and item and all(isinstance(_typed(value), str) for value in item):
        return mfbo.Categorical(item)
    if isinstance(item, dict) and "values" in map(folded, item):
        return mfbo.Categorical(**_table(item, ("values", "probabilities"), f"the input {name}"))
    if isinstance(item, list):
        if len(item) != 2:
            raise ValueError(
                f"The input {name} must be [low, high], with decimal points, or {{ values = [...] }}; got {item}."
            )
        return tuple(_typed(item))
    if (distribution := _named(item, f"the input {name}")) is not None:
        return distribution
    spec = _table(item, ("low", "high", "log", "integer", "scatter", "unit"), f"the input {name}", ("low", "high"))
    if "scatter" in spec:
        spec["scatter"] = _named(spec["scatter"], f"the scatter of {name}") or spec["scatter"]
    return mfbo.Integer(**spec) if spec.pop("integer", False) else mfbo.Real(**spec)


def _fidelity(section: Any) -> Fidelity:
    """One section, or several that are written `[[fidelity]]`."""
    kinds = [kind for kind in FIDELITIES if kind is not Fidelities]
    parts = [_build(each, kinds, "[fidelity]") for each in (section if isinstance(section, list) else [section])]
    return cast(Fidelity, parts[0]) if len(parts) == 1 else Fidelities(parts)


def _outputs(section: Any) -> Any:
    """A list of names, or a table in which a curve has a size."""
    if not isinstance(section, dict):
        return section
    return {
        name.strip(): mfbo.Output(**_table(item, ("size", "unit"), f"the output {name}"))
        for name, item in section.items()
    }


def _named(item: Any, where: str) -> Any:
    """The distribution that a table names. With a mean and no name it is normal. Otherwise there is none."""
    keys = {folded(key): _typed(value) for key, value in item.items()} if isinstance(item, dict) else {}
    if "distribution" not in keys and ("mean" not in keys or isinstance(keys["mean"], list) or "correlation" in keys):
        return None
    return named_distribution(keys.pop("distribution", "normal"), keys, where)


def _build(section: Any, classes: Sequence[Any], where: str, names: Sequence[str] = ()) -> Any:
    """The class that `kind` names, called with the section's other keys."""
    section = {"kind": section} if isinstance(section, str) else _dict(section, where)
    kind = next((folded(str(value)) for key, value in section.items() if folded(key) == "kind"), "")
    kinds = {cls.__name__.lower(): cls for cls in classes}
    if (cls := kinds.get(re.sub("is(e|ation)$", r"iz\1", kind))) is None:
        raise ValueError(f"kind in {where} must be one of {', '.join(kinds)}; got {kind!r}.")
    parameters = inspect.signature(cls).parameters
    required = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    arguments = _table(section, ("kind", *(key for key in parameters if key != "law")), where, required)
    del arguments["kind"]
    if "name" in arguments:
        arguments["name"] = str(arguments["name"]).strip()
    if cls in (mfbo.Discretization, mfbo.Fraction) and "values" in arguments:
        arguments["values"] = _typed(arguments["values"])
    if not isinstance(arguments.get("distribution", ""), str):
        arguments["distribution"] = _distribution(arguments["distribution"], names)
    return cls(**arguments)


def _distribution(entries: Any, names: Sequence[str]) -> dict[Any, Any]:
    """Each key is an input, or several separated by commas; each value is a number or a distribution."""
    spelled, result = {folded(name): name for name in names}, {}
    for key, item in _dict(entries, "[goal.distribution]").items():
        if isinstance(item, dict) and not set(map(folded, item)) <= {"mean", "std", "correlation"}:
            item = _named(item, f"the distribution of {key}") or item
        if isinstance(item, dict):
            item = mfbo.Normal(
                **_table(item, ("mean", "std", "correlation"), f"the distribution of {key}", ("mean", "std"))
            )
        is_label = isinstance(item, str) and isinstance(_typed(item), str)
        result[tuple(spelled.get(folded(part), part.strip()) for part in key.split(","))] = (
            item if is_label else _typed(item)
        )
    return result
