"""Solves with M − ξI for a self-adjoint operator M. Each pole ξ is set up once, and its solver is kept."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gmfdist.backends.dense import DenseCholesky
from gmfdist.backends.protocols import MOST_DELAYED, Block, Kind, Solver
from gmfdist.errors import SolverError
from gmfdist.operators.matrix import by_parts
from gmfdist.operators.operator import Operator
from gmfdist.parallel import assembly
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.norms import norms
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.solvers.woodbury import Woodbury

# Below this |ξ|/σmax², rounding in the assembled TᴴT is too large for iterative refinement to remove.
SMALLEST_GRAM_SHIFT = 1e-12
LEAST_GRAM_ROOT = 1.01 * math.sqrt(SMALLEST_GRAM_SHIFT)
"""The least √|ξ|/σmax for the assembled M. The margin keeps its square large enough after rounding."""
_LEAST_CORRECTED = 1e-9
"""Below this |ξ|/σmax², Woodbury's low-rank correction could cancel every digit."""
_BACKWARD_ERROR = 1e-12
"""The largest backward error of a direct solve, if no option of the user's has disturbed it."""
_MOST_REFINEMENTS = 5
SolverKind = Literal["direct", "iterative"]
"""The kinds of solver, as the report names them. ``ShiftedSystems._set_up`` builds each."""


def is_tiny(pole: complex, high: float) -> bool:
    """Return whether the pole is so small that a direct solver needs the augmented matrix, with pivoting."""
    return 0 < abs(pole) < SMALLEST_GRAM_SHIFT * high**2


def held_as(pole: complex) -> complex:
    """Return the pole under which a solver is kept. Conjugate poles share that of the upper half-plane."""
    return pole.conjugate() if pole.imag < 0 else pole


@dataclass(frozen=True)
class _System:
    """The solver of one pole, and how its matrix differs from M − ξI: in sign, augmentation or order."""

    solver: Solver
    dtype: np.dtype
    sign: float = 1
    augmented: bool = False
    order: np.ndarray | None = None
    conjugate: _System | None = None
    """The system of the conjugate pole, if both the pole and M are complex."""

    def close(self) -> None:
        self.solver.close()
        if self.conjugate:
            self.conjugate.close()


TermSum = Callable[["ShiftedSystems", Sequence[complex], Block], tuple[np.ndarray, np.ndarray]]
"""Work on some poles and a block x. It gives blocks like x, and a number for each of their vectors."""


class Footprint(NamedTuple):
    """What the planner predicts of the solvers."""

    capacity: int
    """How many poles fit in memory at once."""
    memory: float = 0
    """The bytes that one pole's solver takes."""
    thin: bool = False
    """Whether a factor's columns are short."""
    lattice: bool = False
    """Whether breadth-first levels are such small separators that they beat minimum degree."""
    dense: bool = False
    """Whether LAPACK is to factorize, for the negative poles."""
    workers: int = 1
    """How many groups of ranks, or threads, work concurrently. ``capacity`` is for them all."""
    set_up: float = math.inf
    """The time that it takes to set up one pole, in units of one solve."""
    copies: float = 0
    """The bytes of a worker's own matrices and vectors."""


class ShiftedSystems:
    """The ``protocols.Resolvent`` of an operator M, with a solver for each pole. ``high`` bounds √‖M‖."""

    def __init__(self, M: Operator, high: float, kind: SolverKind, footprint: Footprint) -> None:
        self.M, self.high, self.kind, self.footprint = M, high, kind, footprint
        self.inexact = kind == "iterative"
        self.reached, self.stable = True, M.semidefinite and not M.T.long_sums
        self._systems: dict[complex, _System] = {}
        self.ready: Collection[complex] = self._systems.keys()
        """The poles that are set up, each as it is ``held_as``."""

    @property
    def _may_pivot(self) -> bool:
        """Whether there is an augmented matrix, and it is affordable with a tiny diagonal."""
        m, n = self.M.T.shape
        return self.M.factor is not None and abs(m - n) <= MOST_DELAYED

    @property
    def least_root(self) -> float:
        """The least √|ξ| for which a solve is both accurate and affordable."""
        return max(self.high * (1e-14 if self._may_pivot else LEAST_GRAM_ROOT), math.sqrt(2 * self.M.dip))

    @property
    def memory(self) -> float:
        """The predicted bytes of the solvers that are set up."""
        return len(self._systems) * self.footprint.memory

    def prepare(self, *poles: complex, copies: int = 1) -> None:
        """Set up a solver for each pole that has none.

        ``copies`` says how many workers could usefully hold each pole, and matters only if there are workers.
        """
        for pole in map(held_as, poles):
            if pole not in self._systems:
                self._add(pole)

    def _factorizations(self, pole: complex) -> int:
        """Return how many matrices a pole needs. For a real M, one serves a pair of conjugate poles."""
        return 2 if pole.imag and self.M.T.dtype.kind == "c" else 1

    def _add(self, pole: complex) -> None:
        with self.M.T.stopwatch("setup"):
            while len(self._systems) >= self.footprint.capacity:
                # The newest goes: under cyclic use, that keeps the others.
                self._systems.popitem()[1].close()
            system = self._set_up(pole)
            try:
                conjugate = self._set_up(pole.conjugate()) if self._factorizations(pole) > 1 else None
            except SolverError:
                system.close()
                raise
            self._systems[pole] = replace(system, conjugate=conjugate)
        self.stable &= self._systems[pole].solver.stable and abs(pole) >= self.M.dip
        self.M.T.counts["factorizations"] += self._factorizations(pole)

    def _system(self, pole: complex) -> _System | None:
        """Return the system of the pole, or None if that of its conjugate serves."""
        self.prepare(pole)
        system = self._systems[held_as(pole)]
        return system.conjugate if pole.imag < 0 else system

    def solve_once(self, pole: complex, x: Block) -> Block:
        """Return (M − ξI)⁻¹ x by a direct solver, unrefined, for a caller that checks the residual."""
        if (system := self._system(pole)) is None:
            return self.solve_once(pole.conjugate(), x.conj()).conj()
        with self.M.T.stopwatch("solves"):
            return self._solve(system, pole, x, 1.0)

    def summed(self, poles: Sequence[complex], work: TermSum, x: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of what ``work`` gives for x, over parts of the poles that make up all of them."""
        return work(self, poles, x)

    def solve(self, pole: complex, x: Block, accuracy: float, repeatable: bool = False) -> Block:
        """Return (M − ξI)⁻¹ x, to about the relative ``accuracy`` if floating point allows."""
        if (system := self._system(pole)) is None:
            return self.solve(pole.conjugate(), x.conj(), accuracy).conj()
        inside = pole.imag or 0 < pole.real < self.high**2
        with self.M.T.stopwatch("solves"):
            w = (self._with_small_residual if inside else self._refined)(system, pole, x, accuracy)
            if self.M.T.backend.customised:
                self.reached &= self._solved(pole, x, w, accuracy)
            return w

    def _solved(self, pole: complex, x: Block, w: Block, accuracy: float) -> bool:
        """Return whether the residuals show that w solves the system.

        The user's options can make a solver do anything and still report success.
        """
        comm = self.M.comm
        residuals = norms(comm, x + pole * w - self.M.times(w))
        rounding = _BACKWARD_ERROR * (self.high**2 + abs(pole)) * norms(comm, w)
        return bool((residuals <= rounding + self.inexact * 2 * accuracy * norms(comm, x)).all())

    def together(self, poles: Sequence[complex]) -> list[complex]:
        return list(poles[:1])

    def solve_each(self, blocks: Mapping[complex, Block], accuracy: float) -> dict[complex, Block]:
        return {pole: self.solve(pole, x, accuracy) for pole, x in blocks.items()}

    def _refined(self, system: _System, pole: complex, x: Block, accuracy: float) -> Block:
        """Solve, and apply iterative refinement if a direct solve alone may miss the ``accuracy``."""
        w = self._solve(system, pole, x, accuracy)
        good_enough = EPS * self.high**2 <= accuracy * abs(pole)
        if self.inexact or (good_enough and (not self.M.T.backend.customised or self._solved(pole, x, w, 0))):
            return w
        # Refinement, with residuals taken through T and Tᴴ, lowers the error from eps·κ² to eps·κ.
        previous = math.inf
        for _ in range(_MOST_REFINEMENTS):
            correction = self._solve(system, pole, x + pole * w - self.M.times(w), accuracy)
            sizes = self.M.comm.sum(np.linalg.norm([correction, w], axis=2) ** 2)
            change = math.sqrt(np.max(sizes[0] / np.where(sizes[1] > 0, sizes[1], 1)))
            if change > previous / 2:
                break
            w += correction
            if change * min(1, change / previous if previous < math.inf else 10 * change) <= accuracy:
                break
            previous = change
        return w

    def _with_small_residual(self, system: _System, pole: complex, x: Block, accuracy: float) -> Block:
        """Solve, and refine until the residual is within ``accuracy`` or at rounding level.

        For a pole within the spectrum or off the real axis, the factors may have grown by any amount.
        """
        w, comm, previous = self._solve(system, pole, x, accuracy), self.M.comm, math.inf
        for _ in range(0 if self.inexact else _MOST_REFINEMENTS):
            residual = x + pole * w - self.M.times(w)
            left, given, found = (norms(comm, each) for each in (residual, x, w))
            allowed = np.maximum(accuracy * given, ROUNDING * (self.high**2 + abs(pole)) * found)
            if (left <= allowed).all() or not left.max() < previous / 2:
                break
            w, previous = w + self._solve(system, pole, residual, accuracy), left.max()
        return w

    def _solve(self, system: _System, pole: complex, x: Block, accuracy: float) -> Block:
        """Solve once, without refinement, undoing the system's order, sign or augmentation."""

        def solve(block: Block) -> Block:
            solution, self.reached = system.solver.solve(block, accuracy)
            return solution

        self.M.T.counts["solves"] += len(x)
        if system.order is not None:
            w = np.empty_like(x)
            for row, ordered in zip(
                w, by_parts(solve, x.take(system.order, axis=1), system.dtype), strict=True
            ):
                row[system.order] = ordered
            return w
        if not system.augmented:
            w = by_parts(solve, x, system.dtype)
            return w if system.sign == 1 else -w
        # [[t, T], [Tᴴ, ξ/t]] [u; w] = [0; −x/t]
        m = len(self.M.T.rows)
        padded = np.hstack([np.zeros((len(x), m), x.dtype), x / -self._balance(pole)])
        return np.ascontiguousarray(by_parts(solve, padded, system.dtype)[:, m:])

    def _balance(self, pole: complex) -> complex:
        """Return the t that balances the diagonal blocks of the augmented matrix [[t, T], [Tᴴ, ξ/t]]."""
        return cmath.sqrt(pole) if pole.imag else math.sqrt(abs(pole)) or 1e-8 * self.high

    @cached_property
    def _dissected(self) -> tuple[RowBlock, np.ndarray] | None:
        """The assembled M in a nested dissection order that all poles share, and that order; or None."""
        gram = self.M.assembled
        if not self.footprint.lattice or (order := self.M.T.backend.dissection(gram)) is None:
            return None
        return replace(gram, local=gram.local[order][:, order].sorted_indices()), order

    def _set_up(self, pole: complex) -> _System:
        """Choose the solver that suits this pole, and build it."""
        M, T, backend, thin = self.M, self.M.T, self.M.T.backend, self.footprint.thin
        dtype = np.result_type(T.dtype, pole)
        sign = -1 if not pole.imag and pole.real >= self.high**2 else 1
        kind: Kind = "general" if pole.imag else "definite" if pole.real <= 0 or sign < 0 else "indefinite"
        tiny = is_tiny(pole, self.high) and self._may_pivot
        negative = kind == "definite" and sign > 0
        if self.footprint.dense and negative and not tiny:
            solver: Solver = DenseCholesky(M.dense, -pole.real)
        elif self.inexact and (not M.explicit or M.fills_in):
            solver = backend.iterate_on(lambda x: sign * (M.times(x) - pole * x), T.columns, dtype, kind)
        elif self.inexact:
            easy = abs(pole) > 0.02 * self.high**2
            solver = backend.iterate(assembly.shifted(M.assembled, -pole, sign), kind, easy)
        elif negative and -pole.real >= _LEAST_CORRECTED * self.high**2 and M.full_rows is not None:
            plain = backend.factor(assembly.shifted(M.sparse_part, -pole), kind, thin)
            solver = Woodbury(T.comm, plain, T, M.full_rows)
        elif tiny or M.fills_in:
            t = self._balance(pole)
            diagonal = np.concatenate([np.full(len(T.rows), t), np.full(len(T.columns), pole / t)])
            kind = "general" if pole.imag else "indefinite" if tiny or pole.real >= 0 else "quasidefinite"
            solver = backend.factor(assembly.shifted(T.augmented, diagonal), kind, thin)
            return _System(solver, dtype, augmented=True)
        elif negative and self._dissected is not None:
            gram, order = self._dissected
            return _System(
                backend.factor(assembly.shifted(gram, -pole), kind, thin, True), dtype, order=order
            )
        else:
            solver = backend.factor(assembly.shifted(M.assembled, -pole, sign), kind, thin)
        return _System(solver, dtype, sign)

    def release(self, pole: complex) -> None:
        if (pole := held_as(pole)) in self._systems:
            self._systems.pop(pole).close()

    def release_all(self) -> None:
        for pole in list(self.ready):
            self.release(pole)

    def close(self) -> None:
        self.release_all()
