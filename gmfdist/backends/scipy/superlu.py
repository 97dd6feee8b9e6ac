"""Keeping SuperLU within its 32-bit workspace."""

from __future__ import annotations

from typing import Any

from gmfdist.errors import SolverError

_USUAL_PANEL = 20  # SuperLU's own default


def panel_size(matrix: Any, wanted: int = _USUAL_PANEL) -> int:
    """Return how many columns SuperLU should take at once: ``wanted``, or fewer for a very large matrix.

    It counts the bytes of its workspace in a 32-bit integer. For a panel of p columns of length n, those
    are at most (p + 3) n scalars, so the default overflows from an order of about 12 million.
    """
    order = matrix.shape[0]
    fitting = (2**31 - 1) // (max(order, 1) * matrix.dtype.itemsize) - 3
    if fitting < 1:
        raise SolverError(f"an order of {order:,} is too large for SuperLU; use PETSc, or --solver iterative")
    return min(wanted, fitting)
