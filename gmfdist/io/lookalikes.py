"""Finding names that print alike but differ, in their Unicode form or in their spaces."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from gmfdist.io.exchange import to_owners
from gmfdist.parallel import Comm

_INVISIBLE = "\u200b\u2060\ufeff"  # spaces without width


def folded(text: str) -> str:
    """Return the text in Unicode's form NFKC, with one plain space between its words."""
    for space in _INVISIBLE:
        text = text.replace(space, "")
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _all_plain(names: Sequence[str]) -> bool:
    """Return whether ``folded`` surely changes no name.

    The names are joined, since one test on all of them is far faster than one on each.
    """
    text = f" {' '.join(names)} "
    # Of all the spaces, only the plain one counts as printable.
    return "  " not in text and text.isprintable() and unicodedata.is_normalized("NFKC", text)


def note_on_lookalikes(names: Sequence[str], comm: Comm) -> str:
    """Return a note on names that print alike, or "". Each rank gives a share of the names. Collective."""
    if not comm.sum(int(not _all_plain(names))):
        return ""
    spellings: dict[str, set[str]] = {}
    for key, name in to_owners(((folded(name), name) for name in names), comm):
        spellings.setdefault(key, set()).add(name)
    mine = [sorted(alike)[:2] for alike in spellings.values() if len(alike) > 1]
    if not (count := int(comm.sum(len(mine)))):
        return ""
    first, second = min(filter(None, comm.allgather(min(mine, default=[]))))
    return (
        f"the names {first!a} and {second!a} differ only in their Unicode form or their spaces, "
        "and were kept apart" + f"; in all, {count:,} names have such a twin" * (count > 1)
    )
