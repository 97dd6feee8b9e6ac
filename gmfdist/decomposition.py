"""The rational Golub-Kahan decomposition A Q = P B (Casulli and Simunec, section 5)."""

from __future__ import annotations

import cmath
import math
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from gmfdist.api import open_workspace
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.functions import as_function
from gmfdist.interop.labels import Labels
from gmfdist.interop.user_objects import adopt_vectors
from gmfdist.krylov.bidiagonal import Bidiagonal
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.krylov.short import ShortGolubKahan
from gmfdist.krylov.small_svd import svd
from gmfdist.methods.named_poles import prepare
from gmfdist.options import DecomposeKeywords, Options, lists_options, whole
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.norms import normalized, norms
from gmfdist.planning.state import OperatorState
from gmfdist.poles.sequences import Polynomial

_SOLVE_ACCURACY = 1e-13
"""The accuracy that is asked of each shifted solve."""
_INVARIANT = 1e-12
"""The relative distance from A within which a matrix's invariant space counts as invariant for A."""

Builder = Bidiagonal | RationalGolubKahan | ShortGolubKahan


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The decomposition A Q = P B after k steps, or Aᴴ Q = P B if ``transposed``.

    The first j columns are those after j steps.

    Attributes
    ----------
    P : ndarray
        This rank's rows of the left basis, which has k columns.
    B : ndarray
        The k×k upper triangular factor, which is the same on every rank.
    Q : ndarray
        This rank's rows of the basis of the rational Krylov space, which has k columns.
    poles : tuple of complex
        The k − 1 poles in the order of their use, on the σ² axis.
    norm : float
        The norm of the start vector, which is ``norm`` times the first column of Q. That vector is b, or A b
        if ``transposed``.
    transposed : bool
        Whether Aᴴ was decomposed, from A b.
    rank_tol : float
        In ``approximation``, singular values of B up to this times the greatest count as zero.
    notes : tuple of str
        Where the question answered may not be the one meant.
    """

    P: np.ndarray = field(repr=False)
    B: np.ndarray = field(repr=False)
    Q: np.ndarray = field(repr=False)
    poles: tuple[complex, ...]
    norm: float
    transposed: bool
    rank_tol: float
    notes: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        """The number k of steps that were taken, which is that of the columns of P and Q."""
        return len(self.B)

    def __repr__(self) -> str:
        form = "Aᴴ Q = P B" if self.transposed else "A Q = P B"
        facts = (
            form,
            f"{self.steps} steps, no error bound",
            f"P {self.P.shape}, Q {self.Q.shape}",
            *self.notes,
        )
        return f"<Decomposition: {'; '.join(facts)}>"

    @usual_errors()
    def approximation(self, f: Any, steps: int | None = None) -> np.ndarray:
        """Approximate f◇(A) b from the decomposition, with no error bound. The ranks do not communicate.

        The approximation is ‖b‖ P f◇(B) e₁. If ``transposed``, it is ‖Ab‖ Q B⁻¹ f◇(B) e₁: the solution of the
        paper's least-squares problem Aᴴ y = f◇(Aᴴ) A b, which the decomposition has already factorized.
        Singular values of B up to ``rank_tol`` times the greatest count as zero. If b has a part in the null
        space of A, the direct form can stall above that (paper, Figure 3).

        Parameters
        ----------
        f : str or callable
            One function, as for ``apply``.
        steps : int, optional
            The number of leading columns to use. By default all are used.

        Returns
        -------
        ndarray
            This rank's rows of the approximation.
        """
        f = as_function(f)
        k = self.steps if steps is None else whole("steps", steps, 0)
        if k > self.steps:
            raise InputError(f"the decomposition has {self.steps} steps, not {k}")
        basis = (self.Q if self.transposed else self.P)[:, :k]
        if k == 0:
            return np.zeros(len(basis), basis.dtype)
        U, sigma, V = svd(self.B[:k, :k])
        kept = sigma > self.rank_tol * sigma[-1]
        U, sigma, V = U[:, kept], sigma[kept], V[:, kept]
        values = f(sigma)
        if len(broken := sigma[~np.isfinite(values)]):
            raise InputError(f"f = {f.name} is undefined or overflows at the Ritz value z = {broken[0]:.6g}")
        if self.transposed:
            return basis @ (V @ (self.norm / sigma * values * V[0].conj()))
        return basis @ (U @ (self.norm * values * V[0].conj()))


def _begin(state: OperatorState, start: np.ndarray, steps: int) -> tuple[Builder, Polynomial]:
    M, short = state.M, state.options.recurrence == "short"
    if state.options.poles.kind == "polynomial":
        built = Bidiagonal(M, start, steps, keep_left=True) if short else RationalGolubKahan(M, start, None)
        return built, Polynomial()
    named, shifts = prepare(state, _SOLVE_ACCURACY), state.shifts
    assert shifts is not None
    poles = named.sequence((), shifts.least_root, M.comm)
    if short:
        return ShortGolubKahan(M, start, shifts, named.shift, {0, 1}), poles
    return RationalGolubKahan(M, start, shifts), poles


def _first_invariant(state: OperatorState, recurrence: Builder) -> int | None:
    """Return the least k for which Aᴴ P = Q Bᴴ holds in the first k columns, or None.

    Columns of P that are noise are exempt. Only the residual tells a breakdown from a small step. It is
    measured where a recurrence has suspected one, and where the space has reached the null space of A.
    """
    P, B, Q = recurrence.factors()
    T, noise = state.T, _INVARIANT * state.spectrum.high
    null = np.abs(np.diag(B)) <= noise
    suspects = set(np.flatnonzero(null)[:1] + 1)
    if recurrence.broke_down[0]:
        suspects |= set(range(max(len(B) - 2, 1), len(B) + 1))
    for k in sorted(suspects):
        residuals = norms(T.comm, T.adjoint(P[:k]) - B[:k, :k].conj() @ Q[:k])
        if np.all(null[:k] | (residuals <= noise)):
            return int(k)
    return None


def _run(
    state: OperatorState, start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list]:
    """Take the steps, and return P, B, Q and the poles, in the units of T and with a basis vector a row."""
    recurrence, poles = _begin(state, start, steps)
    with closing(recurrence):
        while recurrence.size < steps and not recurrence.exhausted[0]:
            if recurrence.broke_down[0] and _first_invariant(state, recurrence):
                break
            recurrence.broke_down[0] = False
            recurrence.step(pole := poles.next(recurrence, state.spectrum), _SOLVE_ACCURACY)
            if state.context.progress is not None:
                state.context.progress(recurrence.size, math.inf)
            if state.shifts is not None and state.options.poles.kind in ("eds", "adaptive"):
                state.shifts.release(pole)  # These sequences never repeat a pole.
        k = min(steps, _first_invariant(state, recurrence) or int(recurrence.sizes[0]))
        P, B, Q = recurrence.factors()
        return P[:k], B[:k, :k], Q[:k], recurrence.poles[: k - 1]


@lists_options(DecomposeKeywords, form="direct")
@usual_errors()
def decompose(
    A: Any,
    b: Any,
    steps: int,
    poles: Any = "eds",
    recurrence: str = "full",
    *,
    progress: Any = None,
    **options: Unpack[DecomposeKeywords],
) -> Decomposition:
    """Compute the decomposition A Q = P B by ``steps`` steps of rational Golub-Kahan from b.

    The columns of Q are an orthonormal basis of the rational Krylov space of AᴴA and b, and P B is the QR
    factorization of A Q. There are fewer than ``steps`` columns if the space becomes invariant, to within
    1e-12 ‖A‖, and none if the start vector is zero. If the space reaches the null space of A, B is singular
    and the last column of P is arbitrary. With a PETSc ``Mat``, the call is collective.

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes. For a PETSc ``Mat``, P and Q are NumPy arrays of this rank's rows,
        split as A's vectors are.
    b : array_like or Vec
        One vector.
    steps : int
        The number of steps to take.
    poles : str or sequence of complex, default "eds"
        The poles, as for ``apply``. No f is known here, so ``eds`` and ``zolotarev:L`` take the Cauchy family
        unless ``:laplace`` is added, and ``auto`` means ``eds``. A conjugate pair takes two steps, and keeps
        real data real.
    recurrence : {"full", "short"}, default "full"
        ``"full"`` orthogonalises against all earlier columns. ``"short"`` is the paper's Algorithm 1, or the
        two-term bidiagonalization for ``poles="polynomial"``: its bases lose orthogonality as they converge.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. ``form="transposed"`` decomposes Aᴴ from A b,
        which is the paper's treatment of wide matrices. Since the number of steps is fixed, ``tol``,
        ``atol``, ``max_steps`` and ``time_limit`` are refused.

    Returns
    -------
    Decomposition
        P, B, Q and the poles.
    """
    steps = whole("steps", steps, 1)
    if recurrence not in ("full", "short"):
        raise InputError(f"a decomposition needs recurrence 'full' or 'short', not {recurrence!r}")
    if needless := sorted({"tol", "atol", "max_steps", "time_limit", "checkpoint"} & options.keys()):
        raise InputError(f"decompose takes a fixed number of steps, and no {needless[0]}")
    spec = Options.parse({"poles": poles}).poles
    if recurrence == "short" and any(pole.imag for pole in spec.values):
        raise InputError("complex poles need the full recurrence, not 'short'")
    keywords = {**options, "poles": "eds" if spec.kind == "auto" else spec, "recurrence": recurrence}
    keywords["form"] = options.get("form") or "direct"
    with open_workspace(A, keywords, progress, gram_only=True) as workspace, showing(workspace.progress):
        workspace.gram.keep_empty(in_order=True)
        T, comm, state = workspace.gram.state.T, workspace.comm, workspace.gram.state
        labels = Labels.of(A).turned(workspace.options.transpose).columns
        columns, _, notes = adopt_vectors(b, workspace.inputs, workspace.shape, comm, labels=labels)
        if columns.shape[1] != 1:
            raise InputError(f"decompose takes one vector, and b has {columns.shape[1]} columns")
        start, (norm,) = normalized(comm, columns.T.astype(np.result_type(columns, T.dtype)))
        if transposed := T.flipped != workspace.options.transpose:
            start, (stretch,) = normalized(comm, T.adjoint(start))
            norm *= stretch * T.scale
        used: list[complex] = []
        if not norm:
            P, B, Q = np.empty((0, len(T.rows)), start.dtype), np.empty((0, 0)), start[:0]
        elif not state.spectrum.top:  # A = 0 has no spectrum to place poles by.
            P, B, Q = T.apply(start), np.zeros((1, 1)), start
        else:
            P, B, Q, used = _run(state, start, steps)
        scaled = tuple(pole if cmath.isinf(pole) else pole * T.scale * T.scale for pole in used)
        return Decomposition(
            P.T, T.scale * B, Q.T, scaled, float(norm), transposed, state.spectrum.rank_tol, notes
        )
