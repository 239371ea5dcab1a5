"""Refusing runs that no model could take, before they are stored or paid for."""

from collections import Counter
from collections.abc import Mapping, Sequence

from mfbo.gp.runs import MAX_EXACT
from mfbo.gp.vecchia import check_sizes
from mfbo.planning.setting import Setting
from mfbo.store.formats import Record


def check_room(setting: Setting, records: Sequence[Record], runs: Sequence[Mapping[str, object]]) -> None:
    """Raise a `ValueError` unless a model can take the finished and pending records, and these stored parameters."""
    if setting.surrogate is not None or not runs or len(records) + len(runs) <= MAX_EXACT:
        return
    kept = [record.params for record in records if record.state in ("done", "pending")]
    points = {tuple(map(params.get, setting.names)) for params in (*kept, *runs)}
    check_sizes(Counter(point[setting.d :] for point in points).values())
