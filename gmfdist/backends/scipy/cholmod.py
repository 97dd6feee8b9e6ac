"""CHOLMOD through scikit-sparse, if that is installed."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.sparse as sp

from gmfdist.backends.openmp import without_openmp
from gmfdist.backends.protocols import Block, Solve
from gmfdist.errors import SolverError


@cache
def binding() -> Any:
    """Return scikit-sparse's CHOLMOD module, or None if it cannot be imported.

    It may be missing, or built for another NumPy or SuiteSparse.
    """
    try:
        return importlib.import_module("sksparse.cholmod")
    except (ImportError, ValueError):
        return None


@contextmanager
def _checked() -> Iterator[None]:
    """Turn CHOLMOD's errors into ``SolverError``, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            # It warns of a large κ, which the bound allows for.
            warnings.simplefilter("ignore", binding().CholmodWarning)
            yield
    except binding().CholmodError as error:
        raise SolverError(f"the factorization failed (CHOLMOD: {error})") from None


def cholmod(matrix: Any) -> Solve:
    """Factorize a sparse positive definite matrix, and return a function that solves with it."""
    module, matrix = binding(), sp.csc_matrix(matrix)
    renamed = hasattr(module, "cho_factor")  # in version 0.5
    with _checked(), without_openmp():
        inverse = module.cho_factor(matrix).solve if renamed else module.cholesky(matrix).solve_A

    def solve(x: Block) -> Block:
        with _checked():
            return inverse(x.T).reshape(x.T.shape).T

    return solve
