"""The check of a probability or another statistic, or of a design whose objective and limits are such."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.functionals.kinds import Functional, Probability
from mfbo.functionals.posterior import Summary, error_of
from mfbo.functionals.sampling import Cloud, cloud_of
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs, Scope
from mfbo.goals.statistics import FEW_IN_AN_EVENT, field_of, functionals_of
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.surrogate.ensembles import with_fewer_samples
from mfbo.numerics.random import derive, sobol_normals
from mfbo.report.result import Result
from mfbo.report.verdicts import Figure, Verdict
from mfbo.space.space import Space
from mfbo.space.statistics import Statistic, Term
from mfbo.verification.check import (
    Check,
    Params,
    Values,
    check_runs,
    immaterial,
    state_of,
    summary_of,
    with_interval,
)
from mfbo.verification.tails import Estimated, strata
from mfbo.verification.terms import Sample

_FEWEST = 4  # Runs for each sample.
_FOR_THE_BULK = 0.2  # Of the runs, for means and deviations, if there are tails too.
_PRECISION, _MEMBERS = 0.01, 4
_LEAST_TAIL = 1e-12
_SURPRISES = 3
_VAGUE = 3.0  # A ratio of two intervals' widths.


@dataclass
class StatisticsCheck(Check):
    """Each tail has runs of its own. Means and deviations share some, and so do nominal values.

    Attributes:
        samples: For each term, in the order of `_terms`.
        claims: By text, each statistic's value and interval in the answer.
        room: By output, a difference that is immaterial.
        params: Any design.
    """

    samples: list[Sample]
    claims: dict[str, list[float]]
    room: dict[str, float]
    params: Params | None

    @classmethod
    def planned(cls, goal: Goal, scope: Scope, answer: Result, runs: int, seed: int) -> tuple[Self, list[Params]]:
        needs, space, terms = scope.needs, scope.space, _terms(scope.needs)
        if answer.front is not None:
            raise StudyError("A front of statistics has many designs. Amend the goal to one of them, and verify that.")
        if needs.is_latent and scope.is_noisy:
            raise StudyError("No single run shows a noisy simulator's mean, so latent=True cannot be verified.")
        claims = {text: [own["value"], *own["interval"]] for text, own in answer.details.get("statistics", {}).items()}
        if needs.estimand and answer.interval:
            claims = {needs.estimand.text: [answer.value, *answer.interval]}
        design = None if answer.X is None else space.inputs.to_model(answer.X[None, : space.d].cpu().double())
        # A few of an ensemble's samples order the inputs well enough, and all of them say how sure the model is.
        few = joined([with_fewer_samples(each, _MEMBERS) for each in members_of(scope.reported())])
        field = replace(field_of(few, scope), designs=design, is_latent=True, is_noisy=False)
        functionals = functionals_of(terms, field, scope)
        judges = functionals_of(terms, replace(field_of(scope.reported(), scope), designs=design), scope)
        rarities = {each.terms[0]: claims[text][0] for text, each in _statistics(needs).items() if each.event}
        inputs, groups, samples = field.measure.sample(1, 0)[:0], dict[object, tuple[list[int], list[float]]](), []
        counts = _counts(terms, runs, scope.is_noisy)
        for index, (term, functional) in enumerate(functionals.items()):
            cloud = cloud_of(functional, derive(seed, index), _PRECISION)
            if (group := _group_of(term)) not in groups:
                new, weights = _drawn(cloud, counts[group], rarities.get(term, 0.0), derive(seed, index, 1))
                groups[group] = list(range(len(inputs), len(inputs) + len(new))), weights
                inputs = torch.cat([inputs, new])
            samples.append(_sample(cloud, judges[term], inputs, *groups[group]))
        room = {name: immaterial(scope, name) for name in needs.outputs}
        return cls(samples, claims, room, answer.params), list(map(space.params_at_target, inputs))

    def judged(self, goal: Goal, space: Space, needs: Needs, values: Values) -> Verdict:
        samples, units = (
            dict(zip(_terms(needs), self.samples, strict=True)),
            {n: r or 1.0 for n, r in self.room.items()},
        )
        terms = {term: sample.estimated(term, values, units) for term, sample in samples.items()}
        found = {text: _combined(statistic, terms) for text, statistic in _statistics(needs).items()}
        figures = []
        for text, statistic in _statistics(needs).items():
            own, claim = found[text], summary_of(self.claims[text])
            sizes = (
                abs(c) * self.room[t.subject]
                for c, t in statistic.parts
                if isinstance(t, Term) and isinstance(t.subject, str)
            )
            agrees = _agree(own, claim, sum(sizes))
            figures.append(Figure(text, with_interval(own.value, *own.interval), claim, agrees))
        limits = {each.text: state_of(each.limit, *found[each.statistic.text][1:]) for each in needs.requirements}
        surprises = sum(sample.surprises(term, values, units) for term, sample in samples.items())
        faults = [f"{surprises} runs came far nearer to a threshold, or further past it, than the model allowed."] * (
            surprises >= _SURPRISES
        )
        notes = [note for text, own in found.items() for note in _vagueness(text, own)]
        return Verdict(figures, limits, self.params, faults, [*notes, *_scarcity(terms, needs)], is_vague=bool(notes))


def _agree(found: Estimated, claim: Summary, room: float) -> bool:
    """Whether their difference is within its own 95% interval, or is immaterial. Their errors are independent."""
    is_above = found.value > claim.value
    margins = found.likely[not is_above] - found.value, claim.interval[is_above] - claim.value
    return abs(found.value - claim.value) <= math.hypot(*margins) + room


def _vagueness(text: str, found: Estimated) -> Iterator[str]:
    (lower, upper), (least, most) = found.interval, found.likely
    if upper - lower > _VAGUE * (most - least):
        yield (
            f"The model errs by so much that these runs cannot rule out a region that it has missed, so the "
            "interval of "
            f"{text} is wide. If there is none, it is from {least:.3g} to {most:.3g}. Make more runs, and verify again."
        )


def _scarcity(terms: Mapping[Term, Estimated], needs: Needs) -> Iterator[str]:
    resolution = needs.measure.resolution if needs.measure else 0.0
    rarities = [min(own.value, 1 - own.value) for term, own in terms.items() if term.kind == "P"]
    if min(rarities, default=1) < FEW_IN_AN_EVENT * resolution:
        yield (
            f"The fresh runs take {1 / resolution:,.0f} sample points for the whole distribution. Those may be too few "
            "for so rare an event, and the interval does not allow for that."
        )


def _statistics(needs: Needs) -> dict[str, Statistic]:
    every = [needs.estimand, *(aim for aim, _ in needs.aims), *(each.statistic for each in needs.requirements)]
    return {each.text: each for each in every if each is not None}


def _terms(needs: Needs) -> list[Term]:
    return list(dict.fromkeys(term for each in _statistics(needs).values() for term in each.terms))


def _group_of(term: Term) -> Term | str:
    """Terms of one group share their runs."""
    return {"mean": "bulk", "std": "bulk", "nominal": "nominal"}.get(term.kind, term)


def _counts(terms: list[Term], runs: int, is_noisy: bool) -> dict[Term | str, int]:
    """The runs of each group. An exact nominal value needs only one."""
    groups = list(dict.fromkeys(map(_group_of, terms)))
    counts = {group: 1 if group == "nominal" and not is_noisy else _FEWEST for group in groups}
    check_runs(runs, sum(counts.values()), "this answer")
    tails: list[Term | str] = [group for group in groups if isinstance(group, Term)]
    if tails and "bulk" in counts:
        counts["bulk"] += int(_FOR_THE_BULK * (runs - sum(counts.values())))
    takers = tails or [group for group in groups if counts[group] > 1]
    for turn in range((runs - sum(counts.values())) * bool(takers)):
        counts[takers[turn % len(takers)]] += 1
    return counts


def _drawn(cloud: Cloud, count: int, claimed: float, seed: int) -> tuple[Tensor, list[float]]:
    """The inputs of a group's runs, and their weights. An event has a `claimed` probability, if the answer gives it."""
    functional = cloud.functional
    if not functional.is_of_a_tail:
        scores = sobol_normals(count, functional.width, seed) * functional.is_random
        return functional.field.inputs(scores), [1 / count] * count
    depths = cloud.margin.gap * (functional.rarer_side(cloud.law) if isinstance(functional, Probability) else 1.0)
    order = depths.argsort(descending=True, stable=True)
    masses = cloud.weights[order].cumsum(dim=0).numpy()
    masses = masses / masses[-1]
    tail = float(masses[(depths > 0).sum() - 1]) if (depths > 0).any() else 0.0
    # Where the event happens mostly by noise, or only within the model's doubt, its mean hardly shows it.
    tail = tail if tail > min(claimed, 1 - claimed) / 2 else min(claimed, 1 - claimed)
    ends = strata(float(np.clip(functional.rarity or tail, _LEAST_TAIL, 0.6)), count)
    rows = np.searchsorted(masses, np.random.default_rng(seed).uniform(ends[:-1], ends[1:]))
    return cloud.inputs[order[rows.clip(max=len(order) - 1)]], np.diff(ends).tolist()


def _sample(cloud: Cloud, judge: Functional, inputs: Tensor, rows: list[int], weights: list[float]) -> Sample:
    functional, outputs = cloud.functional, cloud.functional.term.outputs
    latents = functional.field.latents(outputs, inputs[rows])
    predicted = {name: own.warp.inverse(own.mean).tolist() for name, own in latents.items()}
    sureness = judge.subject.margin(judge.field.latents(outputs, inputs[rows])).standard.tolist()
    error = error_of(cloud) if functional.is_random else 0.0
    return Sample(rows, weights, predicted, float(functional.of(cloud.law)), error, sureness)


def _combined(statistic: Statistic, terms: Mapping[Term, Estimated]) -> Estimated:
    """Its ends are those with every term at one of its own."""

    def leaning(lean: int, kind: str) -> float:
        def value(term: Term, own: float) -> Tensor:
            number = getattr(terms[term], kind)[own > 0] if own else terms[term].value
            return torch.tensor(number, dtype=torch.float64)

        return float(statistic.of(value, lean).nan_to_num(math.copysign(math.inf, lean), math.inf, -math.inf))

    return Estimated(leaning(0, ""), *((leaning(-1, kind), leaning(1, kind)) for kind in ("interval", "likely")))
