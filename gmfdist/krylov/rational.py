"""Rational Golub-Kahan with full orthogonalisation (Casulli and Simunec, section 5.2).

Q spans the rational Krylov space of M = AᴴA, built by rational Arnoldi: M Q K = Q H. A QR factorization
gives A Q = P B, and y = P f◇(B) e₁. Infinite poles are the polynomial case.

The one-sided variant forms J = Qᴴ M Q = BᴴB and no P: half the work or less, with a floor that grows as κ².
It needs no factor of M.
A step takes one solve, one product, and two Gram-Schmidt passes for each basis. Q is stored, and so is P in
the two-sided variant.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from gmfdist.backends.protocols import Bases, Block, Precise, Resolvent, Solve
from gmfdist.errors import SolverError
from gmfdist.krylov.bidiagonal import project_bidiagonal
from gmfdist.krylov.blocks import inverse, orthonormalize
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import BREAKDOWN, Combination, Recurrence
from gmfdist.krylov.residuals import (
    measure_defects,
    measure_defects_along,
    measure_defects_precisely,
    weigh_residual,
)
from gmfdist.krylov.small_svd import svd
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes
from gmfdist.parallel.space import Space
from gmfdist.parallel.sums import CHAIN

_LEAST_NEW = 0.01
"""The least share of a solve made ahead that must be new to the space, or the solve is repeated.

Its rounding error grows by as much as cancels, and two low poles can both give little but the same null
vector.
"""


def _stack(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Assemble one matrix for each start vector, from blocks of columns of growing length."""
    matrices = np.zeros((len(columns[0]), rows, len(columns)), columns[0].dtype)
    for i, column in enumerate(columns):
        matrices[:, : column.shape[1], i] = column
    return matrices


def _reach(h: np.ndarray, negligible: float | np.ndarray) -> int:
    """Return how many entries at the end of each row hold all of it but a negligible part."""
    return int(np.any(np.sqrt(np.cumsum(np.abs(h) ** 2, axis=1)) > negligible, axis=0).sum())


def _leaving(K: list[np.ndarray], H: list[np.ndarray], k: int, poles: Sequence[complex]) -> list[np.ndarray]:
    """Return for each pole and start vector a unit vector orthogonal to the k − 1 columns of H − ξK."""
    Ks, Hs = _stack(K, k), _stack(H, k)
    pencils = (Ks if cmath.isinf(xi) else Hs - xi * Ks for xi in poles)
    return [np.array([la.qr(matrix, check_finite=False)[0][:, -1] for matrix in each]) for each in pencils]


def _project(upper: np.ndarray, c: np.ndarray, two_sided: bool) -> Projection:
    """Return the projection from B and c = Pᴴ A r, or if one-sided from J's upper triangle and c = Qᴴ M r."""
    if two_sided:
        U, sigma, V = svd(upper)
        return Projection(sigma, V[0].conj(), sigma * (c.conj() @ U), V, U)
    theta, V = np.linalg.eigh(upper, UPLO="U")
    return Projection.of_eigenpairs(theta, V[0].conj(), c.conj() @ V, V)


def _blocks(bases: Bases, count: int) -> Iterator[Block]:
    """Yield the first vector of each of ``count`` bases as one block, then the second, and so on."""
    return (np.array([bases.vectors(j)[k] for j in range(count)]) for k in range(bases.size))


class RationalGolubKahan(Recurrence):
    name = "full"
    _SMALL = "_upper", "_J", "_K", "_H", "_inexactness", "_reaches"

    def __init__(
        self,
        M: Operator,
        start: Block,
        resolvent: Resolvent | None,
        two_sided: bool = True,
        saved: Record | None = None,
    ) -> None:
        """Start a run. Without a resolvent, every pole must be infinite."""
        super().__init__(M, start, saved)
        self.resolvent, self.two_sided = resolvent, two_sided
        self.has_defects = resolvent is not None or not two_sided
        self._count, self._dtype = len(start), start.dtype
        self._Q = M.bases(len(start), len(M.space.part), start.dtype)
        self._P = M.bases(len(start), len(self.A.rows), start.dtype) if two_sided else None
        self._upper: list[np.ndarray] = []  # the columns of B
        self._J = [np.empty((0, 0), start.dtype) for _ in start]  # upper triangles, completed when needed
        self._K: list[np.ndarray] = []
        self._H: list[np.ndarray] = []
        self._ahead: dict[complex, tuple[np.ndarray, Block]] = {}  # t and (M − ξ)⁻¹ Q t, for a step to come
        self._inexactness = 0.0
        self._reaches: list[int] = []
        self._was_stable = saved["stable"] if saved else True
        """Whether the solves before a checkpoint were backward stable. Another solver may have made them."""
        if saved:
            set_attributes(self, self._SMALL, saved)
            for name, (bases, space) in self._bases().items():
                for block in saved[name].blocks(space):
                    bases.append(block)
        else:
            self._Q.append(start)
            self._extend_projection(start)

    def _bases(self) -> dict[str, tuple[Bases, Space]]:
        return {"Q": (self._Q, self.space)} | ({} if self._P is None else {"P": (self._P, self.A.row_space)})

    @property
    def _stable(self) -> bool:
        return self._was_stable and self.resolvent is not None and self.resolvent.stable

    def saved(self) -> Record:
        # J is completed now. The last check of a stopped run would do that too, but only after the save.
        for j in range(self._count):
            self._small(j)
        bases = {
            name: VectorBlocks(space, _blocks(own, self._count))
            for name, (own, space) in self._bases().items()
        }
        return self._saved(stable=self._stable, **attributes(self, self._SMALL), **bases)

    def _gram(self, x: Block) -> Block:
        return self.M.times(x, formed=not self.two_sided)

    def _extend_projection(self, q: Block) -> None:
        if self._P is not None:
            self._upper.append(orthonormalize(self.A.row_space, self._P, self.A.apply(q)))  # A q = P B[:, k]
        self.exhausted |= self.size >= self.M.order

    def _orthonormalize(self, w: Block) -> np.ndarray:
        return orthonormalize(self.space, self._Q, w, max(self._reaches[-10:], default=0) + 2)

    def _extend(self, w: Block, pole: complex, h: np.ndarray | None = None) -> np.ndarray:
        """Append w to Q and return its coefficients. If ``h`` gives them, w has been appended already."""
        h = self._orthonormalize(w) if h is None else h
        self._reaches.append(_reach(h[:, :-1], 0.2 * np.abs(h[:, -1:])))
        self.broke_down |= np.abs(h[:, -1]) <= BREAKDOWN * np.linalg.norm(h, axis=1)
        self.exhausted |= h[:, -1] == 0
        self._grew(pole)
        self._extend_projection(w)
        return h

    def _continuations(self, poles: Sequence[complex]) -> list[np.ndarray]:
        """Return for each pole ξ the continuation vector t for which (M − ξ)⁻¹ Q t leaves the space most.

        That t is orthogonal to the columns of H − ξK (Berljafa and Güttel).

        The last basis vector, the usual choice, loses digits when consecutive poles are far apart.
        """
        found = {xi: np.eye(self.size, dtype=self._dtype)[[-1] * self._count] for xi in poles}
        if others := [xi for xi in poles if self.poles and self.poles[-1] != xi]:
            found |= zip(others, self.comm.once(_leaving, self._K, self._H, self.size, others), strict=True)
        for t in () if self.two_sided else found.values():  # A one-sided run needs only t's last entries.
            t[:, : self.size - _reach(t, 0.01)] = 0
        return list(found.values())

    def _continuation(self, pole: complex) -> np.ndarray:
        return self._continuations([pole])[0]

    def _along(self, t: np.ndarray) -> Block:
        """Return Q t for each start vector. The t of a complex pole may be complex, though Q is real."""
        if np.iscomplexobj(t) and self._dtype.kind != "c":
            return self._along(t.real) + 1j * self._along(t.imag)
        v = np.zeros((self._count, len(self.M.space.part)), self._dtype)
        self._Q.add(v, t[:, self.size - _reach(t, 0) :])
        return v

    def _is_far(self, pole: complex) -> bool:
        """Return whether the pole lies so far beyond the spectrum that M v must replace v in the solve.

        For such a pole, (M − ξ)⁻¹ v is all but a multiple of v.
        """
        assert self.resolvent is not None
        return abs(pole) > 1e3 * self.resolvent.high**2

    def _solve_for(self, poles: Sequence[complex], accuracy: float) -> None:
        """Solve for these poles from the current basis, and keep the solutions for the steps to come."""
        assert self.resolvent is not None
        ts = dict(zip(poles, self._continuations(poles), strict=True))
        blocks = {
            xi: self._gram(self._along(t)) if self._is_far(xi) else self._along(t) for xi, t in ts.items()
        }
        self._ahead |= {xi: (ts[xi], w) for xi, w in self.resolvent.solve_each(blocks, accuracy).items()}

    def look_ahead(self, poles: Sequence[complex], accuracy: float) -> None:
        """Solve concurrently for the next pole and for later ones.

        That is valid because a solve adds its own pole to the space, whichever other poles join it first.
        """
        wanted = [xi for xi in dict.fromkeys(poles) if cmath.isfinite(xi) and xi not in self._ahead]
        if self.resolvent is None or wanted[:1] != [poles[0]]:
            return
        self._solve_for(together := self.resolvent.together(wanted), accuracy)
        if self._dtype.kind == "c" and (conjugates := [xi.conjugate() for xi in together if xi.imag]):
            self._solve_for(conjugates, accuracy)

    def _rational_step(self, pole: complex, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Extend Q by a solve with the pole, and return its continuation vector t and its coefficients h.

        A real basis takes the real and the imaginary part of a complex solve, which adds the conjugate too.
        A solve that was made ahead is repeated if the steps since have left little of it that is new.
        """
        while True:
            if pole not in self._ahead:
                self._solve_for([pole], accuracy)
            t, w = self._ahead.pop(pole)
            first = w if w.dtype == self._dtype else w.real.copy()
            h = self._orthonormalize(first)
            new = np.abs(h[:, -1]) >= _LEAST_NEW * np.linalg.norm(h, axis=1)
            if t.shape[1] == self.size or (new | self.exhausted).all():
                break
            self._Q.size -= 1
        self._extend(first, pole, h)
        if first is w:
            return t, h
        return t, np.pad(h, ((0, 0), (0, 1))) + 1j * self._extend(w.imag.copy(), pole.conjugate())

    def step(self, pole: complex, accuracy: float) -> None:
        """Add the pole to the space. A complex pole brings its conjugate with it, as two steps."""
        if cmath.isinf(pole):
            return self._polynomial_step()
        assert self.resolvent is not None
        self._inexactness = accuracy if self.resolvent.inexact else 0.0
        in_parts = pole.imag and self._dtype.kind != "c"
        for xi in (pole, pole.conjugate()) if pole.imag and not in_parts else (pole,):
            (t, h), far = self._rational_step(xi, accuracy), self._is_far(xi)
            # M Q h = Q (t + ξ h), or M Q (h − t) = Q ξ h
            t = np.pad(t, ((0, 0), (0, self.size - t.shape[1])))
            for columns, new in ((self._K, h - t if far else h), (self._H, xi * h if far else t + xi * h)):
                columns += [new.real, new.imag] if in_parts else [new]
        return None

    def _polynomial_step(self) -> None:
        if self._P is not None and not self.has_defects:
            # Aᴴ p_k = α_k q_k + β_k q_{k+1} avoids M, and B stays bidiagonal.
            p = np.array([self._P.vectors(j)[-1] for j in range(self._count)])
            self._extend(self.A.adjoint(p), math.inf)
            return
        t = self._continuation(math.inf)
        h = self._extend(self._gram(self._along(t)), math.inf)
        self._K.append(t)
        self._H.append(h)

    def _small(self, j: int) -> np.ndarray:
        """Return B for start vector j, or the upper triangle of J in a one-sided run."""
        k, known = self.sizes[j], len(self._J[j])
        if self._P is not None:
            return _stack([column[j : j + 1] for column in self._upper[:k]], k)[0]
        Q, J = self._Q.vectors(j), np.pad(self._J[j], (0, k - known))
        for first in range(known, k, 8):
            last = min(first + 8, k)
            # ``bound_defects`` allows √k times the usual rounding.
            J[:last, first:last] = self.space.inner(
                Q[:last], self._gram(Q[first:last]), CHAIN * math.isqrt(last)
            )
        self._J[j] = J
        return J

    def project(self, j: int) -> Projection:
        k = self.sizes[j]
        Q, upper = self._Q.vectors(j)[:k], self._small(j)
        P = None if self._P is None else self._P.vectors(j)[:k]
        if P is not None and not self.has_defects:
            r = self.A.adjoint(P[-1:])
        else:
            t = self._continuation(math.inf)[j, :k] if k == self.size else np.eye(k)[-1]
            first = k - _reach(t[None], 0)
            r = self._gram((t[first:] @ Q[first:])[None])
        if P is None:
            r -= (np.triu(upper) + np.triu(upper, 1).conj().T) @ t @ Q
        # Any part of r that is left along Q would come back in the coupling, magnified by ‖M‖/‖r‖.
        for _ in range(1 if P is None else 2):
            r -= self.space.inner(Q, r)[:, 0] @ Q
        length = self.space.norms(r)
        if not self.has_defects:
            return self.comm.once(
                project_bidiagonal, np.diag(upper).real, np.append(np.diag(upper, 1).real, length), True
            )
        r *= inverse(length) * (k < self.M.order)  # A full space leaves no residual, but only rounding.
        c = self.space.inner(Q, self._gram(r)) if P is None else self.A.row_space.inner(P, self.A.apply(r))
        projection = self.comm.once(_project, upper, c[:, 0], self.two_sided)
        weighable = self.M.factor is None and self.resolvent is not None
        return replace(projection, inexactness=self._inexactness, residual=r[0] if weighable else None)

    def bound_defects(self, j: int, projection: Projection) -> Projection | None:
        """Return the projection with its defects bounded from the small matrices, or None if they cannot be.

        Backward stable solves leave M Q K − Q H at rounding level, and the defects are that times K⁺.
        """
        k = self.sizes[j]
        if self.two_sided or self.resolvent is None or not self._stable or k < 2:
            return None
        K = _stack([column[j : j + 1] for column in self._K[: k - 1]], k)[0]
        sizes = self.resolvent.high**2 + np.abs([0 if cmath.isinf(xi) else xi for xi in self.poles[: k - 1]])
        scaled = K / (ROUNDING * math.sqrt(k) * sizes * np.linalg.norm(K, axis=0))
        defects = self.comm.once(lambda: la.pinv(scaled, atol=0, rtol=0) @ projection.right)
        return replace(projection, defects=defects)

    def measure_defects(self, j: int, projection: Projection, pole: float = 0.0) -> Projection | None:
        Q = self._Q.vectors(j)[: self.sizes[j]]
        if not self.has_defects:
            return projection
        if not pole or self.resolvent is None:
            return measure_defects(self.space, projection, Q, self._gram)
        weighted = replace(projection, shift=math.sqrt(-pole))
        return self._weighted(pole, projection, partial(measure_defects, self.space, weighted, Q, self._gram))

    def weigh_residual(self, projection: Projection, pole: float) -> Projection | None:
        measure = partial(weigh_residual, self.space, projection, shift=math.sqrt(-pole))
        return self._weighted(pole, projection, measure)

    def measure_defects_along(
        self, j: int, projection: Projection, directions: np.ndarray
    ) -> Projection | None:
        return measure_defects_along(
            self.space, projection, self._Q.vectors(j)[: self.sizes[j]], directions, self._gram
        )

    def measure_defects_precisely(
        self, j: int, projection: Projection, pole: float, count: int, precise: Precise
    ) -> Projection | None:
        arguments = self.space, projection, self._Q.vectors(j)[: self.sizes[j]], count, precise
        return self._weighted(
            pole, projection, partial(measure_defects_precisely, *arguments, shift=math.sqrt(-pole))
        )

    def _weighted(
        self, pole: float, projection: Projection, measure: Callable[[Solve], Projection]
    ) -> Projection | None:
        """Call ``measure`` with a solver for M − pole. Return None if a solve fails or falls short."""
        resolvent, weight = self.resolvent, math.sqrt(-pole)
        assert resolvent is not None
        reached: list[bool] = []

        def weigh(x: Block) -> Block:
            # CG approaches xᴴ(M + τ²)⁻¹x from below, by at most ‖residual‖²/τ².
            accuracy = (
                min(1e-6, max(0.01 * weight / (projection.sigma[-1] or weight), EPS))
                if resolvent.inexact
                else 1e-6
            )
            w = resolvent.solve(pole, x, accuracy) if all(reached) else x
            reached.append(resolvent.reached)
            return w

        try:
            weighted = measure(weigh)
        except SolverError:  # It would only have sharpened the bound.
            return None
        return weighted if all(reached) else None

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        left = self._P if self.has_defects else None
        vectors = [
            c @ (left if power and left is not None else self._Q).vectors(j)[: len(c)]
            for j, power, c in requests
        ]
        return self._finish(requests, vectors) if left is None else vectors

    def factors(self) -> tuple[Block, np.ndarray, Block]:
        """Return P, B and Q for the first start vector."""
        assert self._P is not None
        return self._P.vectors(0).copy(), self._small(0), self._Q.vectors(0).copy()

    def close(self) -> None:
        self._Q.close()
        if self._P is not None:
            self._P.close()
