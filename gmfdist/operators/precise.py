"""Products with several more digits than float64 gives, made of ordinary products (after Ozaki and others).

With T and x each cut into a head on a coarse grid and a tail, head · head has no rounding error at all, and
the rounding of the other terms is as small as the tails are.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from gmfdist.backends.protocols import Block, Product, Resolvent
from gmfdist.operators.matrix import Matrix, by_parts
from gmfdist.parallel.columns import chunks
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.norms import largest, norms, power_of_two

# These are the most refinement steps, and the accuracy of each correction. A few such corrections give every
# digit.
_MOST_REFINEMENTS, _CORRECTION_ACCURACY = 12, 1e-3
_MOST_DIGITS = 12
"""The most digits into which ``vanishes`` splits a number.

A digit has 14 bits if A has a million rows, which is enough for entries that span 30 decades.
"""


def _rounded(values: np.ndarray, grid: float) -> np.ndarray:
    head = values / grid
    np.round(head, out=head)
    head *= grid
    return head


def _lie_on(T: Matrix, values: np.ndarray, grid: float) -> bool:
    """Return whether the values of all ranks are whole multiples of ``grid``, without a copy of them."""
    pieces = (values[chunk] for chunk in chunks(len(values)))
    return not T.comm.max(any((_rounded(piece, grid) != piece).any() for piece in pieces))


def _digits(T: Matrix, values: np.ndarray, base: float) -> Iterator[np.ndarray | None]:
    """Yield the digits of the values in this base, leading digit first; then None, if a remainder is left."""
    grid = 2 * power_of_two(largest(T.comm, values))
    for _ in range(_MOST_DIGITS):
        if not (grid := grid / base):
            break
        last, digit = _lie_on(T, values, grid), values / grid
        yield np.round(digit, out=digit)
        if last:
            return
        values = values - digit * grid
    yield None


def vanishes(T: Matrix, x: Block, adjoint: bool) -> bool:
    """Return whether T x, or Tᴴ x, is shown to be exactly 0, for a stored T and one vector. Collective."""

    def times(values: np.ndarray, block: Block) -> Block:
        with closing(T.product_with(values.astype(T.dtype, copy=False))) as product:
            return by_parts(product.adjoint if adjoint != T.flipped else product.apply, block, T.dtype)

    entries = T.values
    if not largest(T.comm, times(entries != 0, (x != 0).astype(float))):
        return True
    # A product of two digits, summed over a row and over all pairs of one weight, fits in 53 bits.
    base = 2.0 ** ((51 - math.ceil(math.log2(_MOST_DIGITS * max(T.shape)))) // 2)
    of_x: list[Any] = list(_digits(T, x, base))
    if of_x[-1] is None:
        return False
    digits, sums = np.concatenate(of_x), np.zeros(1)
    for digit in _digits(T, entries, base):
        if digit is None:
            return False
        # Long multiplication. If the whole is 0, the leading sum is small enough to carry without rounding.
        products = times(digit, digits)
        if sums.ndim > 1:
            products[:-1] += sums[1:]
            products[0] += base * sums[0]
        sums = products
    total = sums[0]
    for following in sums[1:]:
        total = base * total + following
    return not largest(T.comm, total)


class PreciseProducts:
    """Products in extra precision with a stored T.

    Every method is collective. They hold two more copies of T's values, unless its entries have few bits.
    """

    def __init__(self, T: Matrix) -> None:
        self.T = T
        self.gain = 2.0 ** -((49 - math.ceil(math.log2(T.longest * T.comm.size))) // 2)
        """The factor by which rounding errors shrink."""
        entries, self._tail_size = T.values, 0.0
        self._products: list[Product] = []
        grid = self._grid(entries)
        if not _lie_on(T, entries, grid):
            head = _rounded(entries, grid)
            tail = entries - head
            self._tail_size = float(norms(T.comm, tail.ravel("K")[None])[0])  # bounds its 2-norm
            self._products = [T.product_with(head), T.product_with(tail)]

    def _grid(self, values: np.ndarray) -> float:
        """Return the spacing of the coarse grid on which products are exact."""
        return power_of_two(largest(self.T.comm, values)) * self.gain

    def _head(self, values: np.ndarray) -> np.ndarray:
        return _rounded(values, self._grid(values))

    def times(self, x: Block, adjoint: bool = False) -> Block:
        """Return T x, or Tᴴ x, in extra precision."""
        whole, coarse = self.T.adjoint if adjoint else self.T.apply, self._head(x)
        if not self._products:
            return whole(coarse) + whole(x - coarse)
        head, tail = (each.adjoint if adjoint != self.T.flipped else each.apply for each in self._products)
        self.T.counts["products"] += 2 * len(x)
        return by_parts(head, coarse, self.T.dtype) + (
            by_parts(tail, coarse, self.T.dtype) + whole(x - coarse)
        )

    def with_errors(self, x: Block, adjoint: bool, noise: float) -> tuple[Block, np.ndarray]:
        """Return the product in extra precision, and a bound on the error of each of its vectors.

        ``noise`` bounds the error of an ordinary product with a unit vector.
        """
        comm, y = self.T.comm, self.times(x, adjoint)
        small = noise * norms(comm, x - self._head(x)) + ROUNDING * self._tail_size * norms(comm, x)
        return y, 2 * small + EPS * norms(comm, y)  # the two small terms are rounded again as they are added

    def close(self) -> None:
        for product in self._products:
            product.close()


def damped_image(
    T: Matrix, resolvent: Resolvent, b: Block, tau: float, high: float, rounding: float
) -> tuple[Block, np.ndarray]:
    """Return τ²(TᴴT + τ²)⁻¹ Tᴴ b to nearly full relative accuracy, and a bound on its error.

    ``high`` bounds ‖T‖, and ``rounding`` is the backward error of an ordinary product.
    """
    x = np.zeros((len(b), len(T.columns)), b.dtype)
    change = np.full(len(b), math.inf)
    with closing(PreciseProducts(T)) as precise:
        for _ in range(_MOST_REFINEMENTS):
            residual = precise.times(b - precise.times(x), adjoint=True) - tau**2 * x
            correction = resolvent.solve(-(tau**2), residual, _CORRECTION_ACCURACY)
            x += correction
            previous, change = change, norms(T.comm, correction)
            if (change > previous / 2).all():
                break
        # Only the corrections of a sound solver say how large the error is.
        floor = rounding * (tau + precise.gain * high) if resolvent.reached else tau
    return tau**2 * x, tau**2 * (2 * np.maximum(change, previous) + EPS * norms(T.comm, x)) + floor
