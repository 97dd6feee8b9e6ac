"""Refusing sizes that the machine or the engine cannot hold, before any memory is asked for."""

from __future__ import annotations

from gmfdist.errors import InputError

# Each row and each column takes this many bytes: its pointer, and the three vectors that any method needs.
_BYTES_A_LINE = 32


def check_size(what: object, shape: tuple[int, int], nbytes: int, memory: int, max_size: int | None) -> None:
    """Refuse a matrix that is empty, too large to index, or too large for ``memory``.

    Its entries take ``nbytes``, and ``what`` names it in the message.
    """
    size = f"{shape[0]:,} × {shape[1]:,}"
    if min(shape) < 1:
        raise InputError(f"{what}: the size is {size}, but at least one row and one column are needed")
    if max_size is not None and max(shape) > max_size:
        raise InputError(
            f"{what}: the size {size} is beyond the index width of this PETSc build (at most {max_size:,}); "
            "it needs one configured --with-64-bit-indices"
        )
    needed = nbytes + _BYTES_A_LINE * sum(shape)
    if needed > memory:
        raise InputError(
            f"{what}: a {size} matrix with these entries is too large: it needs at least "
            f"{needed // 10**6:,} MB of memory, and there are {memory // 10**6:,} MB"
        )
