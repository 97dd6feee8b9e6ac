"""CHOLMOD through scikit-sparse, if that is installed."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.engines.openmp import without_openmp
from gmfdist.engines.protocols import Block
from gmfdist.errors import SolverError


@cache
def binding() -> Any:
    """None if there is none, or if it was built for another NumPy or SuiteSparse."""
    try:
        return importlib.import_module("sksparse.cholmod")
    except (ImportError, ValueError):
        return None


@contextmanager
def _checked() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", binding().CholmodWarning
            )  # of a large κ, which the bound allows for
            yield
    except binding().CholmodError as error:
        raise SolverError(f"the factorization failed (CHOLMOD: {error})") from None


class CholmodFactor:
    """Of a definite matrix. See ``protocols.Solver``."""

    stable = True

    def __init__(self, matrix: Any) -> None:
        cholmod, matrix = binding(), sp.csc_matrix(matrix)
        renamed = hasattr(cholmod, "cho_factor")  # in version 0.5
        with _checked(), without_openmp():
            self._solve = cholmod.cho_factor(matrix).solve if renamed else cholmod.cholesky(matrix).solve_A

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        with _checked():
            return np.ascontiguousarray(self._solve(x.T).reshape(x.T.shape).T), True

    def close(self) -> None:
        self._solve = None
