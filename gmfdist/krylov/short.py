"""The short rational Golub-Kahan recurrence (Casulli and Simunec, section 5.3, Algorithm 1).

B is quasiseparable: above its superdiagonal, each column is a multiple of the one before. So with
x_k = P_{k−1} B[:k−1, k],

    A q_k = d_k p_k + x_k,    x_k = ρ_k x_{k−1} + β_{k−1} p_{k−1}.

The paper has ρ_k = γ_{k−2}/β_{k−2} with γ_{k−2} = p_{k−2}ᴴ A q_k, and assumes β_{k−2} ≠ 0. The same number is
x_{k−1}ᴴ A q_k / ‖x_{k−1}‖², which also takes one inner product and needs no such assumption. And β_{k−1} is
taken after ρ_k x_{k−1} is subtracted, as in modified Gram-Schmidt: that keeps p_k orthogonal to p_{k−1} when
older columns no longer are, and in the paper's order the error stalls several digits higher.
Only P is stored, or only Q in the transposed form, with the last few columns of the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfdist.backends.protocols import Block, Resolvent
from gmfdist.krylov.blocks import divide, inverse
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.rational_lanczos import Relation, ShortLanczos
from gmfdist.krylov.recurrence import Combination, Recurrence
from gmfdist.krylov.small_svd import svd
from gmfdist.krylov.storage import BasisStorage
from gmfdist.operators.operator import Operator
from gmfdist.parallel.records import Record, VectorBlocks

_ALL = 2**62


def from_generators(d: np.ndarray, beta: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Build B from its diagonal d, its superdiagonal β, and the ratio ρ of each column to the one before."""
    B = np.diag(d)
    for k in range(1, len(d)):
        B[: k - 1, k] = rho[k] * B[: k - 1, k - 1]
        B[k - 1, k] = beta[k]
    return B


def _project(B: np.ndarray, relation: Relation) -> Projection:
    """Return the projection from the SVD of B, with the residuals that the Lanczos relation gives.

    A Q = P B outlasts orthogonality, so P f◇(B) e₁ = A Q g(BᴴB) e₁ can be judged without Q.

    What lost orthogonality has cost shows in the defects, as the distance of BᴴB from H K⁻¹.
    """
    U, sigma, V = svd(B)
    return replace(relation.project(sigma**2, V, spread=math.sqrt(len(B))), sigma=sigma, left=U)


class ShortGolubKahan(Recurrence):
    """The paper's Algorithm 1. It stores P if ``powers`` holds 1, and Q if it holds 0."""

    name = "short"

    def __init__(
        self,
        M: Operator,
        start: Block,
        resolvent: Resolvent,
        shift: float,
        powers: set[int],
        saved: Record | None = None,
    ) -> None:
        super().__init__(M, start, saved)
        self._lanczos = ShortLanczos(M, start, resolvent, shift, saved and saved["lanczos"])
        self._Q = BasisStorage(self.space, _ALL if 0 in powers else 0)
        self._P = BasisStorage(self.A.row_space, _ALL if 1 in powers else 0)
        self._p = self._x = np.zeros((len(start), len(self.A.rows)), start.dtype)
        self._x_squared = np.zeros(len(start))
        self._generators: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        if saved:
            self._p, self._x = saved["vectors"].blocks(self.A.row_space)
            self._x_squared, self._generators = saved["x_squared"], saved["generators"]
            self._Q.restore(saved["Q"])
            self._P.restore(saved["P"])
        else:
            self._extend()

    def saved(self) -> Record:
        return self._saved(
            lanczos=self._lanczos.saved(),
            vectors=VectorBlocks(self.A.row_space, [self._p, self._x]),
            x_squared=self._x_squared,
            generators=self._generators,
            Q=self._Q.saved(),
            P=self._P.saved(),
        )

    def _extend(self) -> None:
        w = self._lanczos.Aq
        rho = self.A.row_space.dots((self._x, w))[0] * inverse(self._x_squared)
        self._x = rho[:, None] * self._x
        beta = self.A.row_space.dots((self._p, w - self._x))[0]
        self._x += beta[:, None] * self._p
        self._x_squared = rho**2 * self._x_squared + beta**2
        w = w - self._x
        d = self.A.row_space.norms(w)
        self._p = divide(w, d)
        self._generators.append((d, beta, rho))
        self._Q.append(self._lanczos.q)
        self._P.append(self._p)

    def step(self, pole: complex, accuracy: float) -> None:
        self._lanczos.step(pole, accuracy)
        self.exhausted |= self._lanczos.broke_down
        self._grew(pole)
        self._extend()

    def _small(self, j: int) -> np.ndarray:
        return from_generators(*np.array(self._generators)[: self.sizes[j], :, j].T)

    def project(self, j: int) -> Projection:
        return self.comm.once(_project, self._small(j), self._lanczos.relation(j, self.sizes[j]))

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        groups = {power: [r for r in requests if r.power == power] for power in (0, 1)}
        formed = {p: iter((self._P if p else self._Q).combine(group)) for p, group in groups.items() if group}
        return [next(formed[request.power]) for request in requests]

    def factors(self) -> tuple[Block, np.ndarray, Block]:
        """Return P, B and Q for the first start vector. This needs both bases to be stored."""
        return self._P.vectors(0), self._small(0), self._Q.vectors(0)
