"""A study's memory as earlier releases stored it, in the present layout."""

from collections.abc import Mapping, Sequence
from typing import Any

VERSION = 2


def key_of(output: str, component: int = 0) -> str:
    """The name under which one number's fit is remembered."""
    return f"{component} {output}"


def migrated(data: Mapping[str, Any], outputs: Sequence[str]) -> dict[str, Any]:
    """The first layout had no version, and the state of every policy at its top. Its particles are drawn afresh."""
    if "version" in data:
        return dict(data)
    fits = {
        key_of(name, i): _fit(own["fit"])
        for name, each in data.get("outputs", {outputs[0]: data}).items()
        for i, own in enumerate(each.get("components", [each]))
        if "fit" in own
    }
    return {
        "version": VERSION,
        "fits": fits,
        "stopping": data.get("met", {}),
        "allocation": {"each": [{"open": data["open"]}]} if "open" in data else {},
        "pairs": {key: data[key] for key in ("choices",) if key in data},
        "stacking": {key: data[key] for key in ("sizes", "stages") if key in data},
    }


def _fit(old: Mapping[str, Any]) -> dict[str, Any]:
    """Its counts ended with a flag. Where they then differ in number from today's, the next fit starts afresh."""
    points = old.get("points") or [old["runs"]] * len(old["curvature"])
    fit = {
        "runs": old["runs"],
        "counts": old.get("counts", old["searched"])[:-1],
        "searched": old["searched"][:-1],
        "values": {"state": old["state"], "curvature": old["curvature"], "points": points},
    }
    if form := old.get("form"):
        fit |= {"verdict": {**form, "form": form}, "surprise": form.get("surprise", 0.0)}
    return fit
