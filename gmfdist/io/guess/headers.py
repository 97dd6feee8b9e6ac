"""What the names in a table's header say about its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

# A column's name is shorter than this. A longer cell is prose, and could keep these patterns busy.
_LONGEST = 40
_ACTOR = "user|customer|reviewer|buyer|reader|listener|viewer|visitor|member|person|author"
_THING = "item|movie|film|product|book|isbn|song|track|article|paper|business|venue"
_NOUN = f"node|vertex|id|name|gene|protein|page|station|airport|city|{_ACTOR}|{_THING}"
_OF = rf"(?:[ _.-]?(?:{_NOUN}))*"
_SOURCE = re.compile(rf"#? ?{_OF}[ _.-]?(?:source|src|from|origin|sender){_OF}", re.I)
_TARGET = re.compile(
    rf"#? ?{_OF}[ _.-]?(?:target|tgt|trg|dst|dest|destination|to|receiver|recipient){_OF}", re.I
)
_NUMBERED = [re.compile(rf"(?:{_NOUN}){_OF}[ _.-]?[{marks}]", re.I) for marks in ("1a", "2b", "03c")]
_DIRECTED = [
    (_SOURCE, _TARGET),
    (re.compile(rf"citing{_OF}", re.I), re.compile(rf"cited{_OF}", re.I)),
    (re.compile(rf"follower{_OF}", re.I), re.compile(rf"followe[ed]{_OF}", re.I)),
]
_ROLE = re.compile(
    rf"(?:{_NOUN}|start|end|head|tail|parent|child|citing|cited|follow(?:er|ee|ed)|friend|hub|authority){_OF}|v[12]",
    re.I,
)
_KIND = re.compile(rf"(?:({_ACTOR})|({_THING}))(?:[ _.-]?(?:id|idx|name|title))?", re.I)
_ID_OF = re.compile(rf".+[ _.-](?i:id)|.*[a-z]I[dD]|(?i:(?:{_NOUN}|edge)id)")
_RECORD = re.compile(
    r"(?:edge|link|order|transaction|review|rating|event|row|record|interaction)[ _.-]?id", re.I
)
_INDEX = re.compile(r"|index|idx|unnamed: \d+(?:\.\d+)?", re.I)
_IDS = re.compile(r"|(node|vertex|row)?[ _.]?(id|index|name|label)?|idx|unnamed: 0", re.I)
_AMOUNT = r"value|count|rating|score|cost|capacity|strength|amount|distance"
_MEASURE = re.compile(rf"(?:weight|{_AMOUNT}|star)s?|(?:date)?time(?:stamp)?|date|year", re.I)
WEIGHT = re.compile(rf"weight|^(w|wt|val|star|{_AMOUNT})s?$", re.I)
# This matches the counter in a name, as in team1 and team2, or geneA and geneB.
_COUNTER = re.compile(r"\d|(?<=[ _.-])[abAB]$|(?<=[a-z])[AB]$")
_NO_WEIGHT = re.compile(r"time|date|^(ts|t|year|month|day|id|type|label|key|class|category)$", re.I)


def _matches(form: re.Pattern[str], name: str) -> bool:
    return len(name) < _LONGEST and bool(form.fullmatch(name))


def edge_columns(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of the sources and the targets if a header names them beyond doubt, or else None."""

    def places(form: re.Pattern[str]) -> list[int]:
        return [k for k, name in enumerate(names[:100]) if _matches(form, name)]

    first, second, further = _NUMBERED  # node1, node2 and node3 together head the columns of a matrix.
    for pair in _DIRECTED if places(further) else [*_DIRECTED, (first, second)]:
        if all(found := list(map(places, pair))):
            return found[0][0], found[1][0]
    return None


def names_nodes(name: str) -> bool:
    """Return whether a column with this name could well hold one end of each edge."""
    return _matches(_ROLE, name) or is_id_of_something(name)


def heads_edges(names: Sequence[str]) -> bool:
    """Return whether these words are likely those of the header of an edge list."""
    ends = [name for name in names[:4] if not names_index(name)][:2]
    return bool(edge_columns(names)) or (len(ends) == 2 and all(map(names_nodes, ends)))


def heads_names(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Return whether a row above edges between named nodes is their header, and not the first edge."""
    if not heads_edges(cells):
        return False
    # node1,node2 is an edge if node3 and node4 follow.
    stems = {cell.rstrip("0123456789") for row in below if row != cells for cell in row[:2]}
    known = [cell.rstrip("0123456789") in stems for cell in cells[:2]]
    return not (all(known) if edge_columns(cells) else any(known))  # A flow network has a node called source.


def noun(name: str) -> str | None:
    """Return the kind of user or item that a column's name stands for, or None if it is neither.

    For example, userId and user_name both give ``user``.
    """
    match = _KIND.fullmatch(name)
    return (match[1] or match[2]).lower() if match else None


def two_kinds(source: str, target: str) -> bool:
    """Return whether the ends are named as users and items are, so that no node can be on both sides."""
    first, second = _KIND.fullmatch(source), _KIND.fullmatch(target)
    return bool(first and second and bool(first[1]) != bool(second[1]))


def one_kind(source: str, target: str) -> bool:
    """Return whether the names of the two ends suggest nodes of one kind.

    They do if they say nothing of kinds, name a direction, or differ only by a counter.
    """
    if not (source and target) or edge_columns((source, target)) or (source + target).lower() in ("uv", "ij"):
        return True
    return _COUNTER.sub("", source).casefold() == _COUNTER.sub("", target).casefold()


def is_id_of_something(name: str) -> bool:
    """Return whether a column's name says that it holds ids of something, as user_id and movieId do."""
    return _matches(_ID_OF, name)


def names_index(name: str) -> bool:
    """Return whether pandas or R would give this name to a column of row numbers."""
    return bool(_INDEX.fullmatch(name))


def counts_columns(cells: Sequence[str], first: int = 0) -> bool:
    """Return whether the cells are 0, 1, 2, …, as pandas heads unnamed columns."""
    return all(cell == str(k) for k, cell in enumerate(cells, first))


def names_ids(name: str) -> bool:
    """Return whether a column with this name holds the ids of the rows."""
    return bool(_IDS.fullmatch(name))


def names_attribute(name: str) -> bool:
    """Return whether a column with this name surely describes a whole edge: its weight, time or own id."""
    return bool(_MEASURE.fullmatch(name) or _RECORD.fullmatch(name))


def names_total(name: str) -> bool:
    """Return whether a spreadsheet or a pivot table would give this label to the sums of the other rows."""
    return name.lower() in ("all", "total", "grand total", "sum")


def could_weigh(name: str) -> bool:
    """Return whether a column with this name could hold weights, rather than ids, times or categories."""
    return not (names_index(name) or is_id_of_something(name) or _NO_WEIGHT.search(name))
