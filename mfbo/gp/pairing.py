"""Which runs give a value of the difference between two levels."""

from collections.abc import Sequence

from torch import Tensor

from mfbo.gp.runs import label_rows, on_grid
from mfbo.space.columns import nearest_level, split_fidelity


class Pairing:
    """Matches each run above the first level with one at the same inputs a level down.

    Attributes:
        rows: For each level, the runs that train its part.
        partners: For each level above the first, the partner of each of those.
        unpaired: The runs that are of no use.
    """

    def __init__(self, X: Tensor, dim: int, levels: Sequence[float], box: Tensor, share_partners: bool) -> None:
        inputs, fidelity = split_fidelity(X.detach().double(), dim)
        position = nearest_level(fidelity, fidelity.new_tensor(levels)).reshape(-1, X.shape[-2])
        if (position != position[0]).any():
            raise ValueError("In a batch, each row of a MultiLevelGP's runs must have the same level throughout.")
        point = label_rows([on_grid(inputs, box[..., 0, :], box.diff(dim=-2).squeeze(-2))])[1].tolist()
        keys = list(zip(point, position[0].tolist(), strict=True))
        first = {key: row for row, key in reversed(list(enumerate(keys)))}
        self.rows: list[list[int]] = [[] for _ in levels]
        self.partners: list[list[int]] = [[] for _ in levels]
        self.unpaired: list[int] = []
        for row, (x, level) in enumerate(keys):
            is_partner, partner = (x, level + 1) in first, first.get((x, level - 1))
            if level and partner is None:
                self.unpaired += [] if is_partner else [row]
            elif share_partners or not is_partner:
                self.rows[level].append(row)
                self.partners[level] += [] if partner is None else [partner]
