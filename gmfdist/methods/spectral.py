"""The linear map that computed eigenpairs give: φ at each value, with a bound for each vector."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.criterion import CLOSE_GAIN
from gmfdist.error.perturbation import Sensitivity, sensitivity
from gmfdist.krylov.target import Target
from gmfdist.methods.linear_map import LinearMap, Products
from gmfdist.operators.matrix import by_parts
from gmfdist.parallel.floating import TINY
from gmfdist.parallel.moves import SAME_ORDER, EntryMap
from gmfdist.planning.plan import Event
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import Eigenpairs, inner_products
from gmfdist.spectrum.ritz import RitzMeasure

_LEAKS = 1e-10
"""The leakage of the null vectors is measured if it may be this share of y. This only tunes speed."""
_SURELY = 2
"""No recurrence on the factor T has less than the error that rounding in T causes, divided by this."""


def combined(coefficients: np.ndarray, vectors: Block) -> Block:
    """Return the combinations of the vectors, without making a complex copy of real ones."""
    return by_parts(lambda part: part @ vectors, coefficients, vectors.dtype)


class SpectralMap(LinearMap):
    """Σ φ(θ_i) v_i v_iᴴ over the pairs. It is 0 on the other eigenvectors. Every method is collective."""

    recurrence = "full"
    only_pairs = True
    """Whether the pairs are the whole map. Then ``coordinates``, ``scaled`` and ``formed`` give y."""

    def __init__(
        self, state: OperatorState, targets: Sequence[Target], reason: Event, pairs: Eigenpairs
    ) -> None:
        super().__init__(state, targets, reason)
        self.pairs, spectrum = pairs, state.spectrum
        with state.action("bound"):
            found = state.comm.once(lambda: [sensitivity(pairs, target) for target in targets])
        self.sensitivities = list(filter(None, found))
        self.is_bounded = None not in found
        """Whether every function is finite wherever a value may lie. Otherwise the map must not be used."""
        self.steps, self.invariant = len(pairs.vectors), pairs.rest is None
        self._sigma = pairs.values.sigma[0]
        self._null = pairs.values.null.all(axis=0)
        if pairs.rest is None:
            self.lower = None if spectrum.definite else spectrum.lower
            self.least = float(np.min(pairs.values.sigma[0, ~self._null], initial=spectrum.top))

    def coordinates(self, b: Block, order: EntryMap = SAME_ORDER) -> np.ndarray:
        """Return the coordinates of the start vectors, which in the transposed form are Tᴴ b.

        ``order`` leads from the order of b's entries to that of T. Where they can, the pairs move and b
        does not.
        """
        pairs, comm = self.pairs, self.state.comm
        if (basis := pairs.images if self.transposed else pairs.vectors) is None:
            return inner_products(comm, self.start_vectors(order.inward(b.T).T), pairs.vectors)
        return inner_products(comm, b, order.outward(basis.T).T)

    def formed(self, coefficients: np.ndarray, power: int, order: EntryMap = SAME_ORDER) -> Block:
        """Combine the vectors, or with a ``power`` their images. ``order`` is as in ``coordinates``."""
        pairs = self.pairs
        if (basis := pairs.images if power else pairs.vectors) is None:
            return order.outward(self.state.T.apply(combined(coefficients, pairs.vectors)).T).T
        return combined(coefficients, order.outward(basis.T).T)

    def _measure(self, beta: np.ndarray, j: int) -> RitzMeasure:
        return RitzMeasure(self.state.M.order, self.pairs.theta, beta[j], np.zeros(len(beta[j])))

    def _with_measured_leakage(self, target: Target, own: Sensitivity, beta: np.ndarray) -> np.ndarray:
        """Return the errors, with the part that the null vectors have along the others measured for each b.

        The weights allow for a residual that points wholly along the least singular vector. Here that is
        left only for the rounding of the measurement. The measured part is of first order, and is doubled.
        """
        pairs, null = self.pairs, self._null
        assert pairs.images is not None
        image = self.state.T.apply(combined(beta[:, null], pairs.vectors[null]))
        parts = inner_products(self.state.comm, image, pairs.images)[:, ~null] / self._sigma[~null] ** 2
        changes = self._sigma[~null] ** target.power * (own.phi[~null] - own.phi[null][0])
        weights = np.where(null, own.weights * pairs.rounding / pairs.values.error, own.weights)
        return 2 * np.linalg.norm(parts * changes, axis=1) + np.linalg.norm(beta * weights, axis=1)

    def _scaled(self, target: Target, own: Sensitivity, beta: np.ndarray) -> Products:
        # A Gram matrix has lost what a recurrence on its factor would see. Precise products sharpen the
        # bound for any other M.
        gain = _SURELY if not self.pairs.squared else np.inf if self.state.M.factor else CLOSE_GAIN
        table = np.array([own.weights, own.inherent / gain, own.undecided, self._null])
        tops = np.maximum(table.max(axis=1), TINY)
        errors, hopeless, undecided, null = (tops * np.sqrt(np.abs(beta) ** 2 @ (table.T / tops) ** 2)).T
        y = beta * own.phi
        if target.truncated and not self.pairs.squared and self._null.any():
            of_null = np.linalg.norm(beta[:, self._null] * own.weights[self._null], axis=1)
            sizes = np.linalg.norm(y * self._sigma**target.power, axis=1)
            if self.state.comm.broadcast((of_null > _LEAKS * sizes).any()):
                errors = np.minimum(errors, self._with_measured_leakage(target, own, beta))
        measure = partial(self._measure, beta)
        return Products(y, own.unit, 0.0, errors + own.constant, 0.0, hopeless, undecided, null, measure)

    def scaled(self, beta: np.ndarray) -> list[Products]:
        """Return the products for start vectors with these coordinates. Each y is in coordinates too."""
        return [self._scaled(*each, beta) for each in zip(self.targets, self.sensitivities, strict=True)]

    def on_pairs(self, beta: np.ndarray) -> list[Products]:
        """Return the products for start vectors with these coordinates."""
        found = zip(self.scaled(beta), self.targets, strict=True)
        return [own._replace(y=self.formed(own.y, target.power)) for own, target in found]

    def times(self, b: Block) -> list[Products]:
        return self.on_pairs(self.coordinates(b))
