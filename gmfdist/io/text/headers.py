"""What the names in a table's header say about its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

_NOUN = (
    "node|vertex|id|name|user|item|gene|protein|person|author|paper|page|movie|product|station|airport|city"
)
_OF = rf"(?:[ _.-]?(?:{_NOUN}))*"
_SOURCE = re.compile(rf"#? ?{_OF}[ _.-]?(?:source|src|from|origin|sender){_OF}", re.I)
_TARGET = re.compile(
    rf"#? ?{_OF}[ _.-]?(?:target|tgt|trg|dst|dest|destination|to|receiver|recipient){_OF}", re.I
)
_NUMBERED = [re.compile(rf"(?:{_NOUN}){_OF}[ _.-]?[{marks}]", re.I) for marks in ("1a", "2b")]
_ROLE = re.compile(
    rf"(?:{_NOUN}|start|end|head|tail|parent|child|citing|cited|follow(?:er|ee|ed)|friend|hub|authority){_OF}|v[12]",
    re.I,
)
_IDS = re.compile(r"|(node|vertex|row)?[ _.]?(id|index|name|label)?|idx|unnamed: 0", re.I)
WEIGHT = re.compile(
    r"weight|^(w|wt|val|value|count|rating|score|cost|capacity|strength|amount|distance)s?$", re.I
)
NO_WEIGHT = re.compile(r"time|date|^(ts|t|year|id|type|label|key)$", re.I)


def edge_columns(names: Sequence[str]) -> tuple[int, int] | None:
    """Where a header has the sources and the targets of edges, if it names them."""
    for pair in ((_SOURCE, _TARGET), _NUMBERED):
        found = [
            [k for k, name in enumerate(names[:100]) if len(name) < 40 and form.fullmatch(name)]
            for form in pair
        ]
        if all(found):
            return found[0][0], found[1][0]
    return None


def heads_names(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row above edges between names is their header, and not the first of them."""
    if not (edge_columns(cells) or all(len(cell) < 40 and _ROLE.fullmatch(cell) for cell in cells[:2])):
        return False
    stems = {cell.rstrip("0123456789") for row in below for cell in row[:2]}  # node1, node2, node3, …
    return not any(cell.rstrip("0123456789") in stems for cell in cells[:2])


def names_ids(name: str) -> bool:
    """Whether a column with this name holds the ids of the rows."""
    return bool(_IDS.fullmatch(name))
