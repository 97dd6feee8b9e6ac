"""Tikhonov's filter as a linear system, and the error bound that its residual gives.

With R = (TᴴT + λ²)⁻¹, the direct form wants u = T R b and the transposed form x = R Tᴴ b. Both solve

    u = T x − p,    Tᴴu + λ²x = q,

with (p, q) = (0, b) or (b, 0). If the two equations are missed by δ and r, then u is off by at most
‖δ‖ + ‖r‖/2λ, and x by at most ‖δ‖/2λ + ‖r‖/λ², whatever the singular values are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.precise import PreciseProducts
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import norms


class DampedIterate(NamedTuple):
    """An approximate result y, with the bound ‖y − exact‖ ≤ main + floor for each of its vectors."""

    y: Block
    norm: np.ndarray
    main: np.ndarray
    """The part of the bound that comes from the residual."""
    floor: np.ndarray
    """The part of the bound that comes from rounding, in the residual and in y."""


class DampedSystem:
    """An iterate x for each unit vector b, with its residual r. Every method is collective.

    ``noise`` bounds the error of an ordinary product with a unit vector.
    """

    def __init__(self, T: Matrix, lam: float, b: Block, image: Block | None, noise: float) -> None:
        """Start from x = 0. ``image`` is Tᴴ b in the transposed form, and None in the direct form."""
        self.T, self.lam, self._b, self._noise = T, lam, b, noise
        self.transposed = image is not None
        self.r = b if image is None else image
        self._x, self._u = np.zeros_like(self.r), np.empty(0)
        self._gains = (0.5 / lam, 1 / lam**2) if self.transposed else (1.0, 0.5 / lam)
        self._floor = np.zeros(len(b))

    @property
    def gain(self) -> float:
        """The largest factor by which the residual r is magnified in the error of y."""
        return self._gains[1]

    def _times(
        self, x: Block, adjoint: bool, precise: PreciseProducts | None = None
    ) -> tuple[Block, np.ndarray]:
        """Return T x or Tᴴ x, and what its rounding error adds to the floor of the bound."""
        if precise is None:
            y, errors = (self.T.adjoint if adjoint else self.T.apply)(x), self._noise * norms(self.T.comm, x)
        else:
            y, errors = precise.with_errors(x, adjoint, self._noise)
        return y, self._gains[adjoint] * errors

    def _estimate(self, y: Block, r: Block, floor: np.ndarray) -> DampedIterate:
        norm = norms(self.T.comm, y)
        return DampedIterate(y, norm, self.gain * norms(self.T.comm, r), floor + EPS * norm)

    def size(self, dx: Block) -> np.ndarray:
        """Return the norm that y would have after the correction dx."""
        x = self._x + dx
        return norms(self.T.comm, x if self.transposed else self.T.apply(x))

    @property
    def x(self) -> Block:
        """The sum of the corrections so far."""
        return self._x

    def correct(self, dx: Block) -> None:
        self._x += dx

    def measure(self, precise: PreciseProducts | None) -> DampedIterate:
        """Form the residual of x, and return the result with its error bound.

        ``precise``, if given, computes the one product whose rounding is magnified by 1/λ².
        """
        comm, x, turned = self.T.comm, self._x, self.transposed
        u, floor = self._times(x, False, None if turned else precise)
        u = u - self._b if turned else u
        back, more = self._times(u, True, precise if turned else None)
        self._u, self.r = u, (0 if turned else self._b) - back - self.lam**2 * x
        # Each sum above rounds, and so did b when it was scaled, which moves y by at most eps/2λ.
        sums = self._gains[0] * norms(comm, u) + 2 * self.gain * (
            norms(comm, back) + self.lam**2 * norms(comm, x)
        )
        self._floor = floor + more + EPS * (sums + 0.5 / self.lam)
        return self._estimate(x.copy() if turned else u, self.r, self._floor)

    def after(self, dx: Block) -> DampedIterate:
        """Return the result and its error bound for x + dx, given the last ``measure`` of x.

        The sum is treated as unrounded, since the rounding of x alone can leave too large a residual.
        """
        du, floor = self._times(dx, False)
        back, more = self._times(du, True)
        sums = 2 * self.gain * (norms(self.T.comm, back) + self.lam**2 * norms(self.T.comm, dx))
        y = self._x + dx if self.transposed else self._u + du
        return self._estimate(y, self.r - back - self.lam**2 * dx, self._floor + floor + more + EPS * sums)
