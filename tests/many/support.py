"""Matrices whose functions are known from a transform or a construction."""

import numpy as np
import scipy.sparse as sp
from scipy.fft import dstn

from tests.accuracy.cases import Problem, on_grid


class Grid:
    """The Laplacian of a square grid with fixed edges, which the sine transform diagonalizes."""

    def __init__(self, side):
        path = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
        values = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
        self.L, self.values, self.order = (
            sp.csr_array(sp.kronsum(path, path)),
            values[:, None] + values,
            side**2,
        )

    def exact(self, f, B):
        cube = B.reshape(*self.values.shape, -1)
        spectrum = f(self.values)[:, :, None] * dstn(cube, 1, axes=(0, 1), norm="ortho")
        return dstn(spectrum, 1, axes=(0, 1), norm="ortho").reshape(B.shape)


def with_outliers(shape, outliers, complex_=False):
    """Return a sparse problem with these singular values above 0.4, and all the others below 0.2."""
    rng = np.random.default_rng(0)
    sigma = np.append(outliers, rng.uniform(0.01, 0.2, min(shape) - len(outliers) - 3))
    return Problem.make(rng, shape, on_grid(sigma), complex_, sparse=True)


def whole(problem, f, keep=None):
    """Return f◇(A) as an array, from the ``keep`` greatest singular values or from all."""
    order = np.argsort(-problem.sigma)[:keep]
    return (problem.U[:, order].toarray() * f(problem.sigma[order])) @ problem.V[:, order].toarray().conj().T


def soft(z):
    return np.maximum(z - 0.3, 0)


def assert_columns(result, exact):
    """Each column is converged, and within its own bound."""
    assert result.converged, result.message
    errors = np.linalg.norm((result.y - exact).reshape(len(exact), -1), axis=0)
    slack = 1e-14 * np.linalg.norm(exact.reshape(len(exact), -1), axis=0)  # The oracles round too.
    assert (errors <= [entry.absolute_bound for entry in result.results] + slack).all()
