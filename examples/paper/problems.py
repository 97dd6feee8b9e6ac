"""The test problems of the paper's section 7: Haar-distributed singular vectors and a Gaussian b."""

from functools import cache

import numpy as np
from scipy.stats import ortho_group

import gmfdist


@cache
def _haar(size, seed):
    return ortho_group.rvs(size, random_state=seed)


def chebyshev_points(low, high, count):
    return low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2


class Problem:
    """A = U Σ Vᵀ with the given singular values, square unless ``columns`` is larger."""

    def __init__(self, sigma, columns=None):
        m, n = len(sigma), columns or len(sigma)
        self.sigma, self.interval = sigma, (sigma.min(), sigma.max())
        self.U, self.V = _haar(m, 1), _haar(n, 2)[:, :m]
        self.A = (self.U * sigma) @ self.V.T
        self.b = np.random.default_rng(3).standard_normal(n)

    def exact(self, f):
        return self.U @ (f(self.sigma) * (self.V.T @ self.b))

    def decompose(self, steps, poles, recurrence="full", **options):
        return gmfdist.decompose(self.A, self.b, steps, poles, recurrence, interval=self.interval, **options)

    def errors(self, decomposition, f, steps=None):
        """The relative error after each of ``steps`` (default: 1, 2, …)."""
        y = self.exact(f)
        steps = range(1, decomposition.steps + 1) if steps is None else steps
        errors = [np.linalg.norm(decomposition.approximation(f, k) - y) for k in steps]
        return np.array(errors) / np.linalg.norm(y)


def figure_2_function(z):
    return np.sqrt(z) * np.log1p(np.sqrt(z))


def steps_to(tolerance, errors):
    """The first step whose error is within the tolerance, or None."""
    return int(np.argmax(errors <= tolerance)) + 1 if errors.min() <= tolerance else None
