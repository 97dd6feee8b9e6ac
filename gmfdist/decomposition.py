"""``decompose``: the rational Golub-Kahan decomposition A Q = P B (Casulli and Simunec, section 5)."""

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
_INVARIANT = 1e-12
"""A space that is invariant for a matrix this close to A, relatively, has run out."""

Builder = Bidiagonal | RationalGolubKahan | ShortGolubKahan


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A Q = P B with k columns; Aᴴ Q = P B if ``transposed``. The first j columns are those after j steps."""

    P: np.ndarray = field(repr=False)
    """This rank's rows of the left basis."""
    B: np.ndarray = field(repr=False)
    """k×k and upper triangular, the same on every rank."""
    Q: np.ndarray = field(repr=False)
    """This rank's rows of the basis of the rational Krylov space."""
    poles: tuple[complex, ...]
    """The k − 1 poles in the order of their use, on the σ² axis."""
    norm: float
    """The start vector is ``norm`` times the first column of Q. It is b, or A b if ``transposed``."""
    transposed: bool
    rank_tol: float
    notes: tuple[str, ...] = ()
    """As in a ``Result``."""

    @property
    def steps(self) -> int:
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
        """This rank's rows of the approximation to f◇(A) b from the first ``steps`` columns (default: all).

        It is ‖b‖ P f◇(B) e₁. If ``transposed``, it is ‖Ab‖ Q B⁻¹ f◇(B) e₁: the solution of the paper's
        least-squares problem Aᴴ y = f◇(Aᴴ) A b, which the decomposition has already factorized. Singular
        values of B up to ``rank_tol`` times the greatest count as zero; if b has a part in the null space of
        A, the direct form can stall above that (paper, Figure 3). No error bound comes with the result, and
        ranks do not communicate.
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
    """The least k for which Aᴴ P = Q Bᴴ holds in the first k columns, but for those of P that are noise.

    Only measuring tells a breakdown from a small step. It is tried where a recurrence has suspected one, and
    where the space has reached the null space of A.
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
    """P, B, Q and the poles, in the units of T and with a basis vector a row."""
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
                state.shifts.release(pole)  # which will not come again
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
    """The decomposition A Q = P B after ``steps`` steps of rational Golub-Kahan from b. Collective.

    The columns of Q are an orthonormal basis of the rational Krylov space of AᴴA and b, and P B is the QR
    factorization of A Q. There are fewer than ``steps`` columns if the space becomes invariant, to within
    1e-12 ‖A‖, and none if the start vector is zero. If the space reaches the null space of A, B is singular
    and the last column of P is arbitrary.

    Parameters
    ----------
    A, b
        As for ``apply``, with one vector. For a PETSc ``Mat``, P and Q are NumPy arrays of this rank's rows,
        split as A's vectors are.
    poles
        As for ``apply``. No f is known here, so ``eds`` and ``zolotarev:L`` take the Cauchy family unless
        ``:laplace`` is added, and ``auto`` means ``eds``. A conjugate pair takes two steps, and keeps real
        data real.
    recurrence
        ``"full"`` orthogonalises against all earlier columns. ``"short"`` is the paper's Algorithm 1, or the
        two-term bidiagonalization for ``poles="polynomial"``: its bases lose orthogonality as they converge.
    **options
        ``form="transposed"`` decomposes Aᴴ from A b, the paper's treatment of wide matrices; ``"auto"`` does
        so if A is wide, and the default is ``"direct"``. Also ``transpose``, ``interval``, ``rank_tol``,
        ``solver``, ``memory``, ``engine`` and ``progress``, as for ``apply``.
    """
    steps = whole("steps", steps, 1)
    if recurrence not in ("full", "short"):
        raise InputError(f"a decomposition needs recurrence 'full' or 'short', not {recurrence!r}")
    if needless := sorted({"tol", "atol", "max_steps", "time_limit"} & options.keys()):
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
        elif not state.spectrum.top:  # A = 0 has no spectrum to place poles by
            P, B, Q = T.apply(start), np.zeros((1, 1)), start
        else:
            P, B, Q, used = _run(state, start, steps)
        scaled = tuple(pole if cmath.isinf(pole) else pole * T.scale * T.scale for pole in used)
        return Decomposition(
            P.T, T.scale * B, Q.T, scaled, float(norm), transposed, state.spectrum.rank_tol, notes
        )
