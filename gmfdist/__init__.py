"""Generalized matrix functions y = f◇(A) b = U f(Σ) Vᴴ b for matrices too large for an SVD.

Importing this package starts neither MPI nor PETSc, and loads SciPy only when it is first needed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gmfdist._version import __version__
from gmfdist.errors import ConvergenceError, ConvergenceWarning, InputError, SolverError
from gmfdist.result import Result

if TYPE_CHECKING:
    from gmfdist import bounds
    from gmfdist.api import MatrixFunction, apply
    from gmfdist.applications.diagonals import Diagonal, diagonal
    from gmfdist.applications.filters import Path as Path
    from gmfdist.applications.forms import Form, bilinear
    from gmfdist.applications.low_rank import Factors, factors
    from gmfdist.applications.ranking import Link, Ranking, network
    from gmfdist.applications.regularization import regularize
    from gmfdist.applications.scores import Place, Scores
    from gmfdist.applications.solutions import Solution
    from gmfdist.applications.traces import Trace, trace
    from gmfdist.decomposition import Decomposition, decompose
    from gmfdist.result import Check, Entry, LowerEnd, Reason

_LAZY = {
    "apply": "api",
    "MatrixFunction": "api",
    "bilinear": "applications.forms",
    "network": "applications.ranking",
    "regularize": "applications.regularization",
    "diagonal": "applications.diagonals",
    "factors": "applications.low_rank",
    "Factors": "applications.low_rank",
    "trace": "applications.traces",
    "decompose": "decomposition",
    "Decomposition": "decomposition",
    "Diagonal": "applications.diagonals",
    "Path": "applications.filters",
    "Form": "applications.forms",
    "Link": "applications.ranking",
    "Ranking": "applications.ranking",
    "Place": "applications.scores",
    "Scores": "applications.scores",
    "Solution": "applications.solutions",
    "Trace": "applications.traces",
    "Check": "result",
    "Entry": "result",
    "LowerEnd": "result",
    "Reason": "result",
}
"""The module of each public name that is imported on first use."""

# `Path` is left out, so that `from gmfdist import *` does not hide pathlib's.
__all__ = [
    "Check",
    "ConvergenceError",
    "ConvergenceWarning",
    "Decomposition",
    "Diagonal",
    "Entry",
    "Factors",
    "Form",
    "InputError",
    "Link",
    "LowerEnd",
    "MatrixFunction",
    "Place",
    "Ranking",
    "Reason",
    "Result",
    "Scores",
    "Solution",
    "SolverError",
    "Trace",
    "__version__",
    "apply",
    "bilinear",
    "bounds",
    "decompose",
    "diagonal",
    "factors",
    "network",
    "regularize",
    "trace",
]


def __getattr__(name: str) -> Any:
    if name == "bounds":
        return importlib.import_module("gmfdist.bounds")
    if name not in _LAZY:
        raise AttributeError(f"module 'gmfdist' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gmfdist.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
