"""Small matrices as people build them, with whatever rounding the building leaves in their entries.

Each family takes a random generator and an order of about 6 to 24, and returns a dense array.
"""

import numpy as np
import scipy.linalg as la

from tests.accuracy.generate import pick


def _decades(rng, count, spans=(2, 4, 6, 8, 12, 16)):
    return 10.0 ** (-pick(rng, spans) * rng.random(count))


def _laplacian(weights):
    weights = np.triu(weights, 1)
    weights = weights + weights.T
    return np.diag(weights.sum(axis=1)) - weights


def _graph(rng, n):
    """A connected graph: a path, and some further edges."""
    return np.maximum(np.eye(n, k=1), rng.random((n, n)) < 2 / n)


def _stiffness(rng, n):
    """Linear elements on an uneven mesh with a varying coefficient, and free ends."""
    return _laplacian(np.diag(rng.uniform(0.5, 2, n - 1) / rng.uniform(0.5, 1.5, n - 1), 1))


def _definite(rng, n):
    return _stiffness(rng, n) + pick(rng, [0.01, 0.3]) * np.eye(n)


def _covariance(rng, n):
    samples = rng.standard_normal((pick(rng, [n // 2, n, 4 * n]), n)) * rng.uniform(0.5, 3, n)
    return np.cov(samples, rowvar=False)


def _distances(rng, n):
    points = rng.random((n, pick(rng, [1, 2])))
    return np.linalg.norm(points[:, None] - points, axis=2) / pick(rng, [0.1, 0.5, 2])


def _units(rng, n):
    """Two groups of unknowns in different units, or all in different ones."""
    return (
        np.where(np.arange(n) < n // 2, 1, 10.0 ** -pick(rng, [2, 4, 6, 8, 10, 20]))
        if rng.random() < 0.6
        else _decades(rng, n)
    )


def _to_digits(A, digits):
    return np.array([[float(f"{entry:.{digits}g}") for entry in row] for row in A])


# Hermitian matrices


def weighted_laplacian(rng, n):
    return _laplacian(_graph(rng, n) * _decades(rng, (n, n)))


def weak_bridge(rng, n):
    weights = la.block_diag(_graph(rng, n // 2), _graph(rng, n - n // 2))
    weights[0, -1] = 10.0 ** -pick(rng, [3, 6, 9, 12, 14, 18])
    return _laplacian(weights)


def many_components(rng, n):
    parts = [_graph(rng, size) * pick(rng, [1, 0.1, 1e-5]) for size in rng.integers(1, 5, n // 2)]
    return _laplacian(la.block_diag(_graph(rng, 2), *parts))


def normalized_laplacian(rng, n):
    L = _laplacian(_graph(rng, n) * rng.uniform(0.1, 3, (n, n)))
    roots = np.sqrt(L.diagonal())
    return L / roots / roots[:, None]


def grounded_laplacian(rng, n):
    L = _laplacian(_graph(rng, n) * rng.uniform(0.1, 3, (n, n)))
    L[0, 0] += 10.0 ** -pick(rng, [1, 4, 7, 10, 13])
    return L


def single_precision_laplacian(rng, n):
    L = _laplacian((_graph(rng, n) * rng.uniform(0.1, 3, (n, n))).astype(np.float32))
    roots = np.sqrt(L.diagonal())
    return pick(rng, [L, L / roots / roots[:, None]])


def magnetic_laplacian(rng, n):
    edges = np.triu(_graph(rng, n), 1)
    turned = edges * np.exp(1j * pick(rng, [1, 1e-3, 1e-7]) * rng.standard_normal((n, n)))
    return np.diag((edges + edges.T).sum(axis=1)) - turned - turned.conj().T


def adjacency(rng, n):
    edges = np.triu(_graph(rng, n), 1)
    edges[0, n // 2 :] = 1
    return edges + edges.T


def penalty_rows(rng, n):
    K = _stiffness(rng, n)
    K[[0, -1], [0, -1]] += 10.0 ** pick(rng, [4, 8, 10, 12, 14, 16, 20, 30])
    return K


def penalty_constraint(rng, n):
    tie = np.eye(n)[1] - np.eye(n)[-2]
    return _definite(rng, n) + 10.0 ** pick(rng, [4, 8, 12, 15]) * np.outer(tie, tie)


def high_contrast(rng, n):
    coefficient = np.where(np.arange(n + 1) % 6 < 3, 1, 10.0 ** pick(rng, [3, 6, 9, 12]))
    return _laplacian(np.diag(coefficient, 1))[1:-1, 1:-1]


def beam(rng, n):
    """Hermite elements, whose displacements and rotations have different units."""
    h, K = 10.0 ** -pick(rng, [0, 1, 3, 5]), np.zeros((2 * (n // 2 + 1),) * 2)
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    for at in range(0, len(K) - 2, 2):
        K[at : at + 4, at : at + 4] += element * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3
    return K[2:, 2:] if rng.random() < 0.6 else K


def scaled_unknowns(rng, n):
    units = _units(rng, n)
    return np.outer(units, units) * _definite(rng, n)


def helmholtz(rng, n):
    K = _stiffness(rng, n)
    return K - la.eigvalsh(K)[n // 3] * (1 + 10.0 ** -pick(rng, [1, 4, 8, 12])) * np.eye(n)


def gaussian_kernel(rng, n):
    return np.exp(-(_distances(rng, n) ** 2)) + pick(rng, [0, 1e-12, 1e-8, 1e-6, 1e-3]) * np.eye(n)


def matern_kernel(rng, n):
    r = _distances(rng, n)
    r[-1], r[:, -1], r[-1, -1] = r[0], r[0], 0  # A point that was measured twice.
    r[0, -1] = r[-1, 0] = 0
    return (1 + r) * np.exp(-r) + pick(rng, [0, 1e-10, 1e-6, 1e-2]) * np.eye(n)


def sample_covariance(rng, n):
    return _covariance(rng, n)


def single_precision_covariance(rng, n):
    return _covariance(rng, n).astype(np.float32)


def printed_covariance(rng, n):
    return _to_digits(_covariance(rng, n), pick(rng, [3, 6, 10, 15]))


def saddle_point(rng, n):
    B = rng.standard_normal((n // 3, n - n // 3)) * pick(rng, [1, 1e-3, 1e-7])
    B[-1] = B[0] if rng.random() < 0.4 else B[-1]  # A constraint that is given twice.
    C = -pick(rng, [0, 0, 1e-8]) * np.eye(len(B))
    return np.block([[_definite(rng, B.shape[1]), B.T], [B, C]])


def nearly_symmetric(rng, n):
    """Q Λ Qᵀ as floating point leaves it, or with errors a little larger."""
    Q = la.qr(rng.standard_normal((n, n)))[0]
    values = np.append(1, _decades(rng, n - 1, (2, 6, 10))) * (np.arange(n) < pick(rng, [n, n - 2]))
    return (Q * values) @ Q.T + pick(rng, [0, 1e-16, 1e-14]) * rng.standard_normal((n, n))


# Others


def scaled_rows(rng, n):
    return _units(rng, n + 3)[:, None] * rng.standard_normal((n + 3, n))


def scaled_columns(rng, n):
    return rng.standard_normal((n + 5, n)) * _units(rng, n)


def single_precision_features(rng, n):
    X = rng.standard_normal((n + 6, n)) * pick(rng, [1, _decades(rng, n, (2, 8))])
    X[:, -1] = X[:, 0] + X[:, 1] if rng.random() < 0.6 else X[:, -1]
    return X.astype(np.float32)


def dummy_variables(rng, n):
    """An intercept, every level of two factors, and a calendar year."""
    levels = [np.eye(k)[rng.integers(k, size=2 * n)] for k in (3, n // 3 + 1)]
    return np.column_stack([np.ones(2 * n), *levels, rng.integers(1990, 2026, 2 * n)])


def collinear_design(rng, n):
    X = rng.standard_normal((n + 8, n))
    X[:, -1] = X[:, :3] @ [0.1, 0.7, 0.2] + pick(rng, [0, 1e-13, 1e-10, 1e-6]) * X[:, -1]
    return X


def polynomial_design(rng, n):
    return np.vander(np.linspace(*pick(rng, [(0, 1), (-1, 1), (0, 100)]), 2 * n), n // 2 + 1)


def low_rank_product(rng, n):
    return rng.standard_normal((n + 2, n // 3)) @ rng.standard_normal((n // 3, n))


def bidiagonal(rng, n):
    return pick(rng, [1, 1e5]) * (np.eye(n) + pick(rng, [0.9, 1.3, 3, 6]) * np.eye(n, k=1))


def kahan(rng, n):
    angle = pick(rng, [0.3, 0.7, 1.2])
    return np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))


def convection_diffusion(rng, n):
    drift = pick(rng, [1e-13, 1e-7, 0.1, 1, 5])
    A = 2 * np.eye(n) - (1 + drift) * np.eye(n, k=-1) - (1 - drift) * np.eye(n, k=1)
    if rng.random() < 0.4:  # Dirichlet conditions by penalty
        A[[0, -1], [0, -1]] = 10.0 ** pick(rng, [8, 14, 20])
    return A


def markov_generator(rng, n):
    rates = _graph(rng, n) * _decades(rng, (n, n), (1, 6, 12)) * (1 - np.eye(n))
    return rates - np.diag(rates.sum(axis=1))


def weighted_incidence(rng, n):
    ends = np.argwhere(np.triu(_graph(rng, n // 2 + 2), 1))
    nodes = np.eye(n // 2 + 2)
    return (nodes[ends[:, 0]] - nodes[ends[:, 1]]) * np.sqrt(_decades(rng, len(ends)))[:, None]


def blur(rng, n):
    return la.toeplitz(np.exp(-((np.arange(n) / pick(rng, [1, 2.5, 5])) ** 2)))[:: pick(rng, [1, 2])]


def directed_graph(rng, n):
    return (rng.random((n, n)) < np.outer(*rng.random((2, n)) ** 2) + 1 / n) + np.eye(n, k=n // 2)


HERMITIAN = (
    weighted_laplacian,
    weak_bridge,
    many_components,
    normalized_laplacian,
    grounded_laplacian,
    single_precision_laplacian,
    magnetic_laplacian,
    adjacency,
    penalty_rows,
    penalty_constraint,
    high_contrast,
    beam,
    scaled_unknowns,
    helmholtz,
    gaussian_kernel,
    matern_kernel,
    sample_covariance,
    single_precision_covariance,
    printed_covariance,
    saddle_point,
    nearly_symmetric,
)
OTHERS = (
    scaled_rows,
    scaled_columns,
    single_precision_features,
    dummy_variables,
    collinear_design,
    polynomial_design,
    low_rank_product,
    bidiagonal,
    kahan,
    convection_diffusion,
    markov_generator,
    weighted_incidence,
    blur,
    directed_graph,
)
FAMILIES = HERMITIAN + OTHERS
