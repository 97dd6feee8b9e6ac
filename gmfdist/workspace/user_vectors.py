"""The vectors b of one call, in the user's order of entries. Everything here is collective."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import inverse
from gmfdist.parallel.moves import SAME_ORDER, EntryMap
from gmfdist.parallel.norms import largest, plain_norms, refuse_not_finite
from gmfdist.parallel.space import Space


class StartVectors(NamedTuple):
    """Some of the vectors b in the order of T, one a row."""

    unit: Block
    given: Block
    """The vectors before they were scaled to norm 1, which rounds."""
    lengths: np.ndarray
    atols: np.ndarray
    """The absolute tolerance for each unit vector."""


class UserVectors:
    """Copies and scales the vectors only when they are asked for, since a map may need neither."""

    def __init__(
        self, space: Space, given: Block, atol: float, quadratic: bool = False, order: EntryMap = SAME_ORDER
    ) -> None:
        """``order`` leads from the entries of ``given`` to those of the ``space``, and may leave some out."""
        self._space, self._quadratic = space, quadratic
        self.given, self.atol, self.order = given, atol, order
        # ``take`` refuses the same, but it may come to a vector late, and sees no entry that is left out.
        if (len(given) > 1 or order.leaves_out) and not np.isfinite(self.lengths).all():
            refuse_not_finite(largest(space.comm, given))

    @cached_property
    def lengths(self) -> np.ndarray:
        """The ``plain_norms`` of all the vectors."""
        return plain_norms(self._space.comm, self.given)

    def __len__(self) -> int:
        return len(self.given)

    def take(self, places: Sequence[int]) -> StartVectors:
        """Return the vectors at these ascending places."""
        first, last = places[0], places[-1]
        some = self.given[first : last + 1] if last - first < len(places) else self.given[places]
        given = self.order.inward(some.T).T
        unit, lengths = self._space.normalized(given)
        factors = inverse(lengths)
        return StartVectors(unit, given, lengths, self.atol * factors * factors**self._quadratic)
