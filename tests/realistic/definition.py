"""The exact answer as docs/accuracy.md defines it, from a decomposition in extended precision.

Nothing here comes from gmfdist. Each function says for itself whether it is singular at 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tests.accuracy.cases import LONG, extended
from tests.accuracy.generate import vanishes
from tests.realistic.oracle import Decomposition

EPS, SINGLE_EPS = np.finfo(float).eps, float(np.finfo(np.float32).eps)


class Formula(NamedTuple):
    text: str
    """With {c} for a scale."""
    exact: Any
    """Of z and that scale."""
    singular: bool


def _of_ratio(text, exact, singular=False):
    return Formula(text.replace("X", "(z/{c})"), lambda z, c: exact(z / c), singular)


OF_SINGULAR_VALUES = {
    "polar": Formula("polar", lambda z, c: np.ones_like(z), True),
    "pinv": Formula("pinv", lambda z, c: 1 / z, True),
    "sqrt": Formula("sqrt", lambda z, c: np.sqrt(z), True),
    "log": _of_ratio("log(X)", np.log, True),
    "below": _of_ratio("X<1", lambda x: (x < 1) * LONG(1), True),
    "decay": _of_ratio("exp(-X)", lambda x: np.exp(-x), True),
    "tikhonov": Formula("tikhonov({c})", lambda z, c: z / (z * z + c * c), False),
    "filter": _of_ratio("X/(1+X^2)", lambda x: x / (1 + x * x)),
    "tanh": _of_ratio("tanh(X)", np.tanh),
    "soft": Formula("soft({c})", lambda z, c: np.maximum(z - c, 0), False),
    "above": _of_ratio("X>1", lambda x: (x > 1) * LONG(1)),
}
OF_SEMIDEFINITE = {
    "sqrt": Formula("sqrt(z)", lambda z, c: np.sqrt(z), True),
    "whiten": Formula("z^-0.5", lambda z, c: 1 / np.sqrt(z), True),
    "log": _of_ratio("log(X)", np.log, True),
    "range": Formula("z>0", lambda z, c: (z > 0) * LONG(1), True),
    "heat": _of_ratio("exp(-X)", lambda x: np.exp(-x)),
    "ridge": _of_ratio("1/(1+X)", lambda x: 1 / (1 + x)),
    "log1p": _of_ratio("log(1+X)", np.log1p),
}
OF_HERMITIAN = {
    "inverse": Formula("1/z", lambda z, c: 1 / z, True),
    "sign": Formula("sign(z)", lambda z, c: np.sign(z), True),
    "abs": Formula("abs(z)", lambda z, c: np.abs(z), False),
    "fermi": _of_ratio("1/(1+exp(X-1))", lambda x: 1 / (1 + np.exp(x - 1))),
    "count": _of_ratio("X<1", lambda x: (x < 1) * LONG(1)),
    "clip": _of_ratio("min(X,1)", lambda x: np.minimum(x, 1)),
    "green": _of_ratio("1/(X-1j)", lambda x: 1 / (x - 1j)),
}


@dataclass
class Known:
    """A matrix with its SVD, in which a value may have a sign, and its eigenvalues if it is Hermitian."""

    A: Any
    svd: Decomposition
    eigen: Decomposition | None

    @cached_property
    def lengths(self):
        """Of the rows and columns that are not zero."""
        squares = abs(sp.csr_array(self.A).astype(complex)).power(2)
        found = np.sqrt(np.concatenate([squares.sum(axis=0), squares.sum(axis=1)]))
        return found[found > 0]

    @cached_property
    def norm(self):
        return float(np.abs(self.svd.values).max())

    def default_zero(self, eigen):
        """The size up to which a value counts as zero."""
        usual = (100 if eigen else max(self.A.shape)) * EPS * self.norm
        entries = sp.csr_array(self.A).data
        if entries.dtype != np.float32 or not (np.frexp(entries)[0] * 2**16 % 1).any():
            return usual
        return max(usual, min(4 * SINGLE_EPS * self.lengths.max(), 1e-3 * self.lengths.min()))


@dataclass
class Question:
    """f of the singular values (``svd``), of AᴴA (``gram``), or of the eigenvalues (``eigen``)."""

    known: Known
    mode: str
    formula: Formula
    scale: float
    transpose: bool
    cuts_all: bool
    """Whether the user gave a rank tolerance, which then holds for any f of the singular values."""

    @property
    def decomposition(self):
        if self.mode == "eigen":
            return self.known.eigen
        return self.known.svd.adjoint if self.transpose else self.known.svd

    def f(self, z):
        with np.errstate(all="ignore"):
            return self.formula.exact(z, LONG(self.scale))

    def weights(self, zero):
        """f at each value, if those up to ``zero`` count as 0 where the definition says so."""
        values = self.decomposition.values
        if self.mode == "eigen":
            at_an_end = values.min() >= -zero or values.max() <= zero
            return self.f(np.where(np.abs(values) <= zero * (self.formula.singular and at_an_end), 0, values))
        counts = np.abs(values) > zero * (self.formula.singular or self.cuts_all)
        if self.mode == "gram":
            return self.f(np.where(counts, values**2, 0))
        return np.where(counts, self.f(np.abs(values)), 0)

    @property
    def _beyond(self):
        """h(0), if AᴴA has a null space for which the thin decomposition has no vectors; else 0."""
        first = self.decomposition.V[0]
        return self.f(np.zeros(1, LONG))[0] if self.mode == "gram" and len(first) > first.shape[1] else 0

    def has_value(self, least, zero):
        """Whether f is finite at every value, for rank tolerances from ``least`` to ``zero``."""
        values = self.decomposition.values
        moved = (
            self.f(np.where(np.abs(values) <= zero, 0, values))
            if self.mode == "eigen"
            else self.weights(zero)
        )
        # An f that is regular at 0 may have a pole, or overflow, within rounding of an eigenvalue.
        below = self.f(values - zero) if self.mode == "eigen" and not self.formula.singular else moved
        return bool(np.isfinite([moved, below, self.weights(least)]).all() and np.isfinite(self._beyond))

    def vector(self, b, zero):
        """Where f is infinite, b must have next to nothing, which is left out; otherwise this is NaN."""
        known, weights, beyond = self.decomposition, self.weights(zero), self._beyond
        A = sp.csr_array(self.known.A.conj().T if self.transpose else self.known.A)
        if vanishes(A.astype(np.result_type(A, float)), b):  # which extended precision cannot show
            return np.zeros(A.shape[0]) if self.mode == "svd" else self.f(np.zeros(1, LONG)) * b
        if self.mode == "svd":
            return known.times(weights * np.sign(known.values), b, left=True)
        if (infinite := np.isinf(weights)).any():
            part = np.linalg.norm(known.coordinates(b)[infinite].astype(complex)) / np.linalg.norm(b)
            angle = zero / np.abs(known.values[~infinite]).min(initial=np.inf)
            weights = np.where(infinite & (part <= 10 * np.clip(angle, 1e-12, 1e-4)), 0, weights)
        with np.errstate(all="ignore"):
            return known.times(weights - beyond, b, left=False) + beyond * extended(b)

    def trace(self, zero):
        return self.weights(zero).sum()

    def diagonal(self, zero):
        with np.errstate(all="ignore"):
            return self.decomposition.diagonal(self.weights(zero) - self._beyond) + self._beyond
