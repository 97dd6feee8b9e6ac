"""Checking, from headers alone, that the jobs' vectors fit their matrices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

from gmfdist.errors import InputError
from gmfdist.io.reading import stated_shape
from gmfdist.io.sources import generated_vector
from gmfdist.io.vectors import check_length, check_unit
from gmfdist.jobs.batch import Batch

_MOST_SHOWN = 10


def _faults(groups: Sequence[Batch]) -> Iterator[str]:
    @cache
    def shape_of(location: str, format: str | None, length: int | None) -> tuple[int, int] | None:
        with suppress(InputError):  # A file that cannot be read tells no length. Its job will say why.
            return stated_shape(location, format, length)
        return None

    for group in groups:
        if (shape := shape_of(group.matrix.location, group.format, None)) is None:
            continue
        length, other = shape if group.options["transpose"] else shape[::-1]
        for vector, format in dict.fromkeys((item.vector, item.vector_format) for item in group.items):
            try:
                if generated := generated_vector(vector.location):
                    if generated[0] == "unit":
                        check_unit(vector.text, generated[1][0], length)
                elif stated := shape_of(vector.location, format, length):
                    check_length(vector.text, stated, length, other)
            except InputError as error:
                yield f"with {group.matrix.text}, {error}"


def check_lengths(groups: Sequence[Batch]) -> None:
    """Raise one ``InputError`` that lists the vectors whose lengths do not fit their matrices, if any."""
    if faults := list(dict.fromkeys(_faults(groups))):
        rest = [f"and {len(faults) - _MOST_SHOWN:,} more"] * (len(faults) > _MOST_SHOWN)
        raise InputError("\n  ".join(["some jobs would fail:", *faults[:_MOST_SHOWN], *rest]))
