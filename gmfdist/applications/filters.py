"""Filtered solutions x = Σ φ(σ_i) (u_iᴴ d / σ_i) v_i of A x ≈ d, for many λ from one basis.

The filter factor is φ(σ) = 1 / (1 + (λ/σ)^2p), so x = f◇(Aᴴ) d with f = φ(z)/z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gmfdist.applications.support import in_brief
from gmfdist.display import words
from gmfdist.estimation.goal import CONFIDENCE, Goal
from gmfdist.estimation.means import means
from gmfdist.functions import Function, parse_function
from gmfdist.parallel.norms import normalized
from gmfdist.result import Reason, Result
from gmfdist.workspace.workspace import Workspace

ORDERS = {"tikhonov": 1, "cutoff": 4}
"""The exponent p of each filter."""
_TRACE_TOL = {False: 1e-2, True: 1e-4}
"""The tolerance of the runs for ``freedom``, by whether GCV needs it closely.

For GCV, the jump between two bases must not look like a minimum.
"""
_PROBES, _PROBED_ENTRIES = (2, 8), 4000
"""The least and the most probes for ``freedom``, and the entries that they are to have in all.

A long probe is a good one, so a large matrix needs few.
"""


@dataclass(frozen=True)
class Path:
    """What is known of a filtered solution at each of several λ. Each field has an entry for each λ.

    A slice or an index array selects some of the λ, and ``+`` joins two paths.

    Attributes
    ----------
    lam : ndarray
        The values of λ.
    residual : ndarray
        The norms ‖A x − d‖.
    norm : ndarray
        The norms ‖x‖.
    error_bound : ndarray
        Bounds on the relative distance from x to the exact filtered solution.
    converged : ndarray
        Whether x met the tolerance. Where a rule looked at λ, whether it was accurate enough for the rule.
    freedom : ndarray
        Estimates of m − Σ φ(σ_i), the degrees of freedom left in the residual. φ is the filter factor.
    """

    lam: np.ndarray
    residual: np.ndarray
    norm: np.ndarray
    error_bound: np.ndarray
    converged: np.ndarray
    freedom: np.ndarray

    def __repr__(self) -> str:
        facts = f"λ = {in_brief(self.lam)}", f"‖A x − d‖ = {in_brief(self.residual)}"
        return words.described("Path", bool(self.converged.all()), facts)

    def __getitem__(self, which: slice | np.ndarray) -> Path:
        return Path(*(getattr(self, each.name)[which] for each in fields(self)))

    def decreasing(self) -> Path:
        """Sort the path by decreasing λ.

        Returns
        -------
        Path
            A new path, which has each λ once.
        """
        return self[np.unique(-self.lam, return_index=True)[1]]

    def __add__(self, other: Path) -> Path:
        return Path(
            *(np.append(getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        )


def _cutoff(lam: float, z: np.ndarray) -> np.ndarray:
    return np.where(z > 0, 1 / (1 + (lam / z) ** (2 * ORDERS["cutoff"])) / z, 0)


def _rejected(lam: float, order: int, z: np.ndarray) -> np.ndarray:
    """Return 1 − φ(z), the share that the filter rejects."""
    return 1 / (1 + (z / lam) ** (2 * order))


class Sampling(NamedTuple):
    """The seed and the number of the probes that estimate ``Path.freedom``. None leaves the number open."""

    seed: int
    probes: int | None


class Freedom(NamedTuple):
    """The estimates of ``Path.freedom`` for several λ, which of them are usable, and why any is not."""

    values: np.ndarray
    usable: np.ndarray
    message: str


def _topic(lams: np.ndarray) -> str:
    return f"λ = {lams[0]:.3g}" + f" to {lams[-1]:.3g}" * (len(lams) > 1)


class Problem:
    """The problem A x ≈ d with one filter, for one column d. Its methods are collective.

    ``workspace`` must have the option ``transpose``. ``traces`` keeps each ``freedom``, which problems with
    the same A and filter can share.
    """

    def __init__(
        self, workspace: Workspace, d: np.ndarray, filter: str, traces: dict[bytes, Freedom]
    ) -> None:
        self.workspace, self.d, self.filter, self._traces = workspace, d, filter, traces
        self.data_norm = self._norm(d[:, 0], "d")
        self.runs: list[Result] = []
        """Every evaluation so far, without its vectors."""

    @property
    def sigma_max(self) -> float:
        """An upper bound on σmax, within about 10% of it."""
        return self.workspace.gram.sigma_max()[1]

    def _function(self, lam: float) -> Function:
        if self.filter == "tikhonov":
            return parse_function(f"tikhonov({lam!r})")
        return Function(f"cutoff({lam!r})", partial(_cutoff, lam))

    def _norm(self, vector: np.ndarray, name: str) -> float:
        return float(normalized(self.workspace.comm, vector[None], name)[1][0])

    def _residual(self, x: np.ndarray) -> float:
        """Return ‖A x − d‖ from a product with A, so that the part of d outside the range of A counts."""
        return self._norm(self.workspace.gram.back(x) - self.d[:, 0], "A x")

    def _retry_alone(self, functions: list[Function], result: Result) -> Result:
        """Run each λ again that rounding stopped in the common basis: its own poles may get further."""
        entries = list(result.results)
        for k, entry in enumerate(result.results):
            if entry.reason == Reason.STAGNATED:
                alone = self.workspace.evaluate([functions[k]], self.d)
                self.runs.append(replace(alone, y=None))
                if alone.error_bound < entry.error_bound:
                    result.y[:, k], entries[k] = alone.y[:, 0], alone.results[0]
        return replace(result, results=tuple(entries))

    def _evaluate(self, lams: np.ndarray, d: np.ndarray, tol: float | None) -> tuple[list[Function], Result]:
        functions = [self._function(lam) for lam in lams.tolist()]
        self.workspace.announce(_topic(lams))
        result = self.workspace.evaluate(functions, d, tol, None if tol is None else 0.0)
        self.runs.append(replace(result, y=None))
        return functions, result

    def solve(self, lams: np.ndarray, tol: float | None = None) -> tuple[Path, Result]:
        """Solve for all ``lams`` from one basis, to the user's tolerances unless ``tol`` is given."""
        return self._assess(lams, *self._evaluate(lams, self.d, tol), final=tol is None)

    @staticmethod
    def solve_all(problems: Sequence[Problem], lams: np.ndarray) -> list[tuple[Path, Result]]:
        """Solve problems that differ only in d together, in blocks. The first problem records the run."""
        count = len(problems)
        functions, result = problems[0]._evaluate(lams, np.hstack([each.d for each in problems]), None)
        parts = (
            replace(result, y=result.y[:, k::count], results=result.results[k::count]) for k in range(count)
        )
        return [each._assess(lams, functions, part, True) for each, part in zip(problems, parts, strict=True)]

    def _assess(
        self, lams: np.ndarray, functions: list[Function], result: Result, final: bool
    ) -> tuple[Path, Result]:
        if final and len(lams) > 1:
            result = self._retry_alone(functions, result)
        path = Path(
            lams,
            np.array([self._residual(x) for x in result.y.T]),
            np.array([self._norm(x, "x") for x in result.y.T]),
            np.array([entry.error_bound for entry in result.results]),
            np.array([entry.converged for entry in result.results]),
            np.full(len(lams), np.nan),
        )
        return path, result

    def with_freedom(self, path: Path, sampling: Sampling, closely: bool) -> tuple[Path, Freedom]:
        """Return the path with its ``freedom``, and that estimate.

        GCV needs it ``closely``, since its minimum is flat.
        """
        if (key := path.lam.tobytes()) not in self._traces:
            self._traces[key] = self._trace(path.lam, *sampling, closely)
        return replace(path, freedom=self._traces[key].values), self._traces[key]

    def recall(self, lams: np.ndarray, result: Result) -> None:
        """Report the solution's run again, so that the progress ends on it and not on the trace."""
        self.workspace.announce(_topic(lams))
        if self.workspace.progress is not None:
            self.workspace.progress(result.steps, result.error_bound)

    def _trace(self, lams: np.ndarray, seed: int, probes: int | None, closely: bool) -> Freedom:
        """Estimate the trace of I − φ(A Aᴴ). All λ share the probes, so the estimate is smooth in λ."""
        workspace, order = self.workspace, ORDERS[self.filter]
        least, most = _PROBES if closely else (1, _PROBES[1])
        count = probes or min(most, max(least, _PROBED_ENTRIES // workspace.shape[1]))
        functions = [
            Function(
                f"trace({lam!r})",
                partial(_rejected, lam, order),
                even_poles=(1j * lam,) * (order == 1 and lam > 0),
            )
            for lam in lams.tolist()
        ]
        workspace.announce(f"trace for {_topic(lams)}")
        goal = Goal(_TRACE_TOL[closely], 0.0, 1 - CONFIDENCE, seed, count)
        result = means(workspace, functions, goal, at_null=1.0, may_be_exact=probes is None)
        self.runs.append(replace(result, y=None))
        usable = np.array([entry.error_bound <= _TRACE_TOL[False] for entry in result.results])
        return Freedom(result.y[0], usable, "" if usable.all() else result.message)
