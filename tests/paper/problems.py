"""Matrices with a known SVD, and one way to hand them to gmfdist on any engine and any number of ranks."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

import gmfdist
from gmfdist.parallel import SERIAL
from gmfdist.parallel.rowblock import RowBlock


@dataclass(frozen=True)
class Problem:
    U: np.ndarray
    sigma: np.ndarray
    V: np.ndarray
    b: np.ndarray

    @property
    def A(self):
        return (self.U * self.sigma) @ self.V.conj().T

    @property
    def interval(self):
        return self.sigma.min(), self.sigma.max()

    def exact(self, f):
        return self.U @ (f(self.sigma) * (self.V.conj().T @ self.b))

    def error(self, y, f):
        return np.linalg.norm(y - self.exact(f)) / np.linalg.norm(self.exact(f))


def problem(m, n, sigma, complex_data=False):
    rng = np.random.default_rng([m, n])

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_data else 0)

    U, V = (np.linalg.qr(normal(size, len(sigma)))[0] for size in (m, n))
    return Problem(U, np.asarray(sigma, float), V, normal(n))


class Setting:
    """Every rank passes whole arrays and gets whole arrays back; gmfdist sees only a rank's share."""

    def __init__(self, engine, comm=SERIAL):
        self.engine, self.comm = engine, comm

    def _whole(self, rows):
        return np.concatenate(self.comm.allgather(rows))

    def _call(self, function, A, b):
        if self.engine == "scipy":
            return function(A, b)
        rows, columns = (self.comm.share(size) for size in A.shape)
        local = sp.csr_array(A[rows.start : rows.stop])
        from petsc4py import PETSc

        if np.result_type(A, b) != PETSc.ScalarType:  # A Mat holds only the scalars of its build.
            return function(RowBlock(local, A.shape, rows.start, self.comm), b[columns.start : columns.stop])
        mat = PETSc.Mat().createAIJ(A.shape, csr=(local.indptr, local.indices, local.data))
        vec = mat.createVecRight()
        vec.array[:] = b[columns.start : columns.stop]
        try:
            return function(mat, vec)
        finally:
            mat.destroy()
            vec.destroy()

    def decompose(self, A, b, *arguments, **options):
        d = self._call(lambda A, b: gmfdist.decompose(A, b, *arguments, engine=self.engine, **options), A, b)
        whole = replace(d, P=self._whole(d.P), Q=self._whole(d.Q))
        np.testing.assert_allclose(
            self._whole(d.approximation("identity")),
            whole.approximation("identity"),
            atol=1e-12 * d.norm * (1 if d.transposed else np.abs(d.B).max(initial=0)),
        )
        return whole

    def apply(self, A, f, b, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
            result = self._call(lambda A, b: gmfdist.apply(A, f, b, engine=self.engine, **options), A, b)
        if isinstance(result.y, np.ndarray):
            return replace(result, y=self._whole(result.y))
        y = self._whole(result.y.array_r.copy())
        result.y.destroy()
        return replace(result, y=y)
