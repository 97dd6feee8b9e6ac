"""A second pass, which computes a basis again from its coefficients in order to form combinations of it.

The vectors of any pass satisfy the recurrence to within rounding, and the error bound needs only that and
their norms. But with the coefficients of the first pass, any difference in rounding grows from step to step.
So the norms are checked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.errors import SolverError
from gmfdist.krylov.combinations import Sums
from gmfdist.krylov.recurrence import Pause
from gmfdist.parallel.records import Record
from gmfdist.parallel.space import Space

_MOST_AT_ONCE = 32
"""The most blocks that a second pass holds at once."""
_SAME_DIGITS, _OTHER_DIGITS = 0.01, 1e-6
"""How far a norm may be from 1 in a run that should repeat its digits, and in one from a checkpoint.

The first only has to expose a product that varies. The second is how much the error bound may be too low.
"""

Coefficients = Mapping[int, Sequence[np.ndarray]]
"""The coefficients of the combinations of each basis, with the longest first."""


class NotRepeated(SolverError):
    """Raised if the second pass of a resumed run does not give the vectors of its first pass.

    That happens when the products round differently, as they may on another number of ranks.
    """


class Replay(Protocol):
    """A recurrence that takes its steps again. Its last vectors are ``block`` over ``lengths``."""

    @property
    def block(self) -> Block: ...

    @property
    def lengths(self) -> np.ndarray: ...

    def step(self, k: int) -> None:
        """Go from vector number k, counted from 0, to the next."""

    def saved(self) -> Record:
        """Return what the next step needs."""


class SecondPass:
    """The second passes of one run. Every method is collective."""

    def __init__(self, space: Space, run: Record | None) -> None:
        """``run`` is the saved recurrence, if the run comes from a checkpoint."""
        self._space = space
        self.resumed = run is not None
        """Whether the products of the first pass may have rounded in another way."""
        self._saved: Record | None = run and run["second_pass"]
        self._under_way: Callable[[], Record] | None = None

    def saved(self) -> Record | None:
        """Return the pass that has paused, if there is one."""
        return self._under_way() if self._under_way else None

    def _check(self, replay: Replay) -> None:
        norms, lengths = self._space.norms(replay.block), replay.lengths
        allowed = _OTHER_DIGITS if self.resumed else _SAME_DIGITS
        if not ((np.abs(norms - lengths) <= allowed * lengths) | (norms == 0)).all():
            raise (NotRepeated if self.resumed else SolverError)(
                "the second pass did not repeat the first: products with A must give the same digits "
                "every time. Use --recurrence full, or a larger --memory"
            )

    def sums(
        self, begin: Callable[[Record | None], Replay], pause: Pause | None, coefficients: Coefficients
    ) -> dict[int, Sums]:
        """Return the sums for each basis. ``begin`` makes a new replay, or one that goes on from a record."""
        saved, self._saved = self._saved, None
        replay, done = begin(saved and saved["replay"]), saved["done"] if saved else 0
        sums = {j: Sums(own, replay.block[j]) for j, own in coefficients.items()}
        for each, so_far in zip(sums.values(), saved["sums"] if saved else (), strict=False):
            each.restore(so_far, self._space)
        steps = max(len(own[0]) for own in coefficients.values())
        depth = min(_MOST_AT_ONCE, 4 + 2 * sum(map(len, coefficients.values())) // len(sums))
        slab = np.zeros((depth, *replay.block.shape), replay.block.dtype)

        def under_way() -> Record:
            so_far = [each.saved(self._space) for each in sums.values()]
            return {"done": done, "replay": replay.saved(), "sums": so_far}

        self._under_way = under_way
        try:
            for done in range(done, steps, depth):  # noqa: B020  (a pause saves it)
                if pause:
                    pause()
                for k in range(done, min(done + depth, steps)):
                    slab[k - done] = self._vector(replay, k)
                for j, each in sums.items():
                    each.add(done, slab[:, j])
        finally:
            self._under_way = None
        if self.resumed:  # The next vector is the residual, on whose norm the bound rests.
            self._vector(replay, steps)
        else:
            self._check(replay)
        return sums

    def _vector(self, replay: Replay, k: int) -> Block:
        """Take the replay on to vector number k, and return that."""
        if k:
            replay.step(k - 1)
        if self.resumed:
            self._check(replay)
        return replay.block
