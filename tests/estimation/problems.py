"""Sparse matrices with known singular values and vectors, of any size."""

import numpy as np
import scipy.sparse as sp

SPECTRA = {
    "flat": lambda n: np.linspace(1, 3, n),
    "decaying": lambda n: np.arange(1, n + 1) ** -0.5,
    "one-spike": lambda n: np.append(n / 3, np.linspace(1, 2, n - 1)),
}
FUNCTIONS = {"z": lambda s: s, "log": np.log, "z^3": lambda s: s**3, "pinv": lambda s: 1 / s}


def rotation(n, rng, complex_=False):
    """Unitary: it turns random pairs of entries. n is even."""
    angles, order = rng.uniform(0, 2 * np.pi, n // 2), rng.permutation(n)
    c, s = np.cos(angles), np.sin(angles) * (np.exp(2j * np.pi * rng.random(n // 2)) if complex_ else 1)
    first, second = order[: n // 2], order[n // 2 :]
    places = np.concatenate([first, first, second, second]), np.concatenate([first, second, first, second])
    return sp.csr_array((np.concatenate([c, s, -s.conj(), c]), places), shape=(n, n))


def factors(sigma, rows=None, seed=0, complex_=False):
    """A = U Σ Vᴴ, U and V, with so many ``rows``."""
    rng, n = np.random.default_rng(seed), len(sigma)
    U, V = rotation(rows or n, rng, complex_)[:, :n], rotation(n, rng, complex_)
    return sp.csr_array(U @ sp.diags(sigma) @ V.conj().T), U, V


def hermitian(values, seed=0, complex_=False):
    """A = V Λ Vᴴ, and V."""
    rng = np.random.default_rng(seed)
    V = rotation(len(values), rng, complex_) @ rotation(len(values), rng, complex_)
    A = V @ sp.diags(values) @ V.conj().T
    return sp.csr_array((A + A.conj().T) / 2), V


def spectrum(kind, n, deficient=False):
    sigma = SPECTRA[kind](n)
    sigma[n - deficient * n // 5 :] = 0
    return sigma


def diagonal_of(V, values):
    """Of V diag(values) Vᴴ."""
    return abs(V).power(2) @ values


def assert_holds(found, exact, tol=1e-2):
    """The expected value is computed in double precision too, so it gets a few eps."""
    value, error = (found.values, found.errors) if hasattr(found, "values") else (found.value, found.error)
    assert found.converged, found
    assert np.shape(value) == np.shape(exact)
    assert np.all(np.abs(value - exact) <= error + 1e-14 * np.abs(exact)), (value, exact, error)
    assert np.all(error <= tol * np.abs(exact))


def says(found, words):
    return any(words in sentence for sentence in found.result.plan)


STEPS = {"z<0.3": lambda z: z < 0.3, "sign(z)": np.sign, "(z>1)*(z<1.3)": lambda z: (z > 1) & (z < 1.3)}


def lattice(m, n, complex_=False):
    """A grid's adjacency matrix, whose zero diagonal is hard without pivoting, and its eigenvalues."""
    H = sp.kronsum(*(sp.diags([1.0, 1.0], [-1, 1], (k, k)) for k in (m, n)))
    phases = sp.diags(1j ** np.random.default_rng(0).integers(4, size=m * n) if complex_ else np.ones(m * n))
    values = np.add.outer(*(2 * np.cos(np.pi * np.arange(1, k + 1) / (k + 1)) for k in (m, n)))
    return sp.csr_array(phases @ H @ phases.conj()), values.ravel()


def assert_counted(found, exact):
    assert found.converged and not found.probes and says(found, "inertia")
    assert np.array_equal(found.value, exact) and not np.any(found.error)
