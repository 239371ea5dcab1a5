"""The columns of a table that hold slopes."""

import re
from collections.abc import Sequence

from mfbo.tables.text import folded

_BY = r"[d∂][ _]?(?P<output>.+?)[ _]?(?:/[ _]?|_)[d∂][ _]?{input}"
_NAMED = r"(?:(?P<before>.+?)[ _.])?(?:grad|gradient|slope)[ _.](?:(?P<after>.+?)[ _.])?{input}"


def slope_column(output: str, input_: str) -> str:
    """As it is exported."""
    return f"d{output}/d{input_}"


def looks_like_a_slope(column: str) -> bool:
    """Whatever its output and its input are."""
    return re.match(r"[d∂].+/[ _]?[d∂]", column) is not None


def slope_columns(header: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[str | None, str]]:
    """For each column that is named like a slope: the output as the name has it, if it does, and the input.

    Args:
        header: Folded names, such as `ddrag/dx`, `ddrag_dx`, `gradient.drag.x`, `drag_grad_x` or `grad_x`.
    """
    found = {}
    for name in sorted(inputs, key=len):  # One name may end as another does, and the longer is then meant.
        patterns = [re.compile(each.format(input=re.escape(folded(name)))) for each in (_BY, _NAMED)]
        for column in header:
            if match := next(filter(None, (pattern.fullmatch(column) for pattern in patterns)), None):
                found[column] = (next(filter(None, match.groups()), None), name)
    return found
