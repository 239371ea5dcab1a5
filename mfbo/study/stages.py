"""What a run passed on its way, stored as free runs of their own."""

from mfbo.runners.outcome import Outcome
from mfbo.space.cells import level_named
from mfbo.space.space import Space
from mfbo.store.formats import Record, stage_source
from mfbo.store.transaction import Transaction
from mfbo.study import records


def insert_stages(
    transaction: Transaction, space: Space, made: list[Record], id_: int, outcome: Outcome
) -> tuple[int, list[str]]:
    """Record a run's stages. Returns how many are new, and a warning for each that cannot be used.

    Args:
        made: The study's records. A stage that another run has given already is left as it is.
    """
    if not outcome.stages:
        return 0, []
    fidelity, params, count, doubts = space.fidelity, transaction.record(id_).params, 0, []
    if not fidelity.codes or len(fidelity.names) > 1:
        return 0, ["A run's stages are skipped. Only a study with one Discretization, Fraction or Levels takes them."]
    own = records.stages_of(transaction, id_)
    taken = [params, *(record.params for record in made if record.state == "done")]
    for level, values, *rest in outcome.stages:
        try:
            run = params | {fidelity.name: _code(space, level)}
        except (TypeError, ValueError) as error:
            doubts.append(f"A run's stage {level!r} is skipped. {error}")
            continue
        variances = rest[0] if rest else {}
        if values and (earlier := next((stage for stage in own if stage.params == run), None)):
            records.replace_stage(transaction, earlier, values, variances)
        elif values and run not in taken:
            transaction.finish(transaction.insert(run, 0.0, stage_source(id_)), values, variances, 0.0)
            taken.append(run)
            count += 1
    return count, doubts


def _code(space: Space, level: float | str) -> float:
    """JSON has only text for keys."""
    fidelity = space.fidelity
    if isinstance(level, str):
        named = level_named(fidelity, level)
        level = float(level) if named is None else named
    code = fidelity.encode(level)
    # As a step size, zero would be the exact solution.
    if code == 0 and not fidelity.may_be_run([code]):
        raise ValueError(f"No run can have {fidelity.name} = {level!r}.")
    return code
