"""What the user types to name a matrix or a vector: FILE, FILE:NAME, gallery:…, ones, random:… or unit:…."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.io.fresh import revalidate
from gmfdist.options import suggestion

_GENERATED = {
    "ones": (r"ones", "ones"),
    "random": (
        r"random:([0-9]{1,39})(?::([1-9][0-9]{0,8}))?",
        "random:SEED or random:SEED:COUNT, as random:0",
    ),
    "unit": (r"unit:([0-9]{1,18})", "unit:I with I counted from 0, as unit:0"),
}


def is_gallery(source: str) -> bool:
    """Return whether a source names a gallery problem, rather than an existing file."""
    return source.partition(":")[0] == "gallery" and not os.path.isfile(source)


def _is_generated(source: str) -> bool:
    return source == "ones" or (source.partition(":")[0] in _GENERATED and not os.path.isfile(source))


def generated_vector(source: str) -> tuple[str, list[int]] | None:
    """Return the kind and the numbers of ``ones``, ``random:…`` or ``unit:…``, or None for other sources."""
    if not _is_generated(source):
        return None
    kind = source.partition(":")[0]
    pattern, usage = _GENERATED[kind]
    if not (match := re.fullmatch(pattern, source)):
        raise InputError(f"{source}: expected {usage}")
    return kind, [int(number) for number in match.groups() if number]


def split(source: str) -> tuple[Path, str | None]:
    """Split FILE[:NAME] into the file and the NAME. The longest name of an existing file wins."""
    if not source or "\0" in source:
        raise InputError(f"{source!r} is not a file name")
    for cut in [len(source), *(at for at in range(len(source) - 1, 0, -1) if source[at] == ":")]:
        path = os.path.expanduser(source[:cut])
        revalidate(Path(path).parent)
        if os.path.isfile(path):
            return Path(path), source[cut + 1 :] or None
    if os.path.isdir(source):
        raise InputError(f"{source}: is a directory, not a file")
    if os.path.exists(source):
        raise InputError(f"{source}: not a regular file; save what the pipe or device gives to a file first")
    folder, neighbours = os.path.dirname(source), ["ones"]
    with suppress(OSError), os.scandir(folder or ".") as entries:
        neighbours += [os.path.join(folder, entry.name) for entry in islice(entries, 2000)]
    raise InputError(f"{source}: no such file{suggestion(source, neighbours, 0.8)}")


def source_file(source: str) -> Path | None:
    """Return the file that a source names. For a generated source, check its syntax and return None."""
    if is_gallery(source):
        from gmfdist.io.gallery import problem

        problem(source)
        return None
    return None if generated_vector(source) else split(source)[0]


def rebase(source: str, folder: str | os.PathLike[str]) -> str:
    """Return ``source`` with a relative file name resolved against ``folder`` and made absolute."""
    joined = os.path.join(os.path.abspath(folder), os.path.expanduser(source))
    if source == "ones" or (
        source.partition(":")[0] in (*_GENERATED, "gallery") and not os.path.isfile(joined)
    ):
        return source
    return joined
