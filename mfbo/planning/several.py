"""What the goals share that are about several outputs, or about a curve."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from mfbo.models import MultiOutputGP
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.surrogate import Surrogate
from mfbo.planning.planner import Planner
from mfbo.planning.responses import response_of


class SeveralPlanner(Planner):
    """Each output has its own model, whose fit is remembered under "outputs". Its own model is of them all."""

    def make_responses(
        self, thresholds: Mapping[str, Sequence[float]] | None = None, signs: Mapping[str, float] | None = None
    ) -> None:
        """A subclass calls this once it has its setting. The arguments are by output, as for `Response`."""
        setting = self.setting
        self._responses = {
            name: response_of(
                setting,
                name,
                [t for t in (thresholds or {}).get(name, ()) if math.isfinite(t)],
                (signs or {}).get(name, 0.0),
            )
            for name in setting.modelled
        }

    def for_repetitions(self, memory: Memory, rows: Sequence[int]) -> Memory:
        each = {name: self._responses[name].for_repetitions(own, rows) for name, own in memory["outputs"].items()}
        return memory | {"outputs": each}

    def about(self, output: str, history: History, memory: Memory) -> tuple[Any, History, Memory]:
        sizes = [self.setting.outputs.size(name) for name in self.setting.modelled]
        position = self.setting.modelled.index(output)
        start, size = sum(size or 1 for size in sizes[:position]), sizes[position]
        own = (
            history if history.y.dim() < history.X.dim() else history.of(slice(start, start + size) if size else start)
        )
        return self._responses[output], own, memory.setdefault("outputs", {}).setdefault(output, {})

    def has_a_model(self, history: History) -> bool:
        return bool(history.y.isfinite().any(dim=0).all())

    def current_model(self, history: History, memory: Memory) -> Any:
        jobs = [job for response, *rest in self.each_output(history, memory) for job in response.fits(*rest)]
        fitted = Surrogate.all_fitted(jobs)
        for (*_, own), (_, remembered) in zip(jobs, fitted, strict=True):
            own["fit"] = remembered
        return MultiOutputGP(*(model for model, _ in fitted))

    def model(self, history: History, memory: Memory) -> Any:
        """The outputs in order, with a curve as its components."""
        self.current_model(history, memory)
        each = [response.model(*rest) for response, *rest in self.each_output(history, memory)]
        return MultiOutputGP(*(member for model in each for member in getattr(model, "models", [model])))

    def form(self, memory: Memory) -> Memory:
        """A run is checked if it looks wild in any output, and the outputs' evidence for a level adds up."""
        forms = [own.get("fit", {}).get("form", {}) for own in memory["outputs"].values()]
        supports = [dict(form.get("support", ())) for form in forms]
        codes = self.setting.fidelity.codes
        useless = [
            set(codes[:-1] if codes[-1] in form["unlinked"] else form["unlinked"]) if form.get("unlinked") else set()
            for form in forms
        ]
        return {
            **{key: sorted({id_ for form in forms for id_ in form.get(key, ())}) for key in ("doubted", "wild_runs")},
            "unlinked": sorted(set.intersection(*useless)),
            "support": [
                (code, sum(max(each[code], 0) for each in supports))
                for code in codes
                if all(code in each for each in supports)
            ],
        }

    def warnings(self, history: History, memory: Memory) -> list[str]:
        """Whether a level is worth its cost depends on all the outputs, so that is said only if all say it."""
        each = {
            name: response.warnings(*rest)
            for name, (response, *rest) in zip(self._responses, self.each_output(history, memory), strict=True)
        }
        common = set.intersection(*({text.partition(":")[0] for text in texts} for texts in each.values()))
        return [
            f"For {name!r}: {text}"
            for name, texts in each.items()
            for text in texts
            if "not worth its cost" not in text or text.partition(":")[0] in common
        ]

    def check_model_options(self, X: Tensor) -> None:
        for response in self._responses.values():
            response.check_model_options(X)

    def each_output(self, history: History, memory: Memory) -> list[tuple[Any, History, Memory]]:
        return [self.about(name, history, memory) for name in self.setting.modelled]
