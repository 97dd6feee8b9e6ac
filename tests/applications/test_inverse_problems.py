"""``regularize`` with several right-hand sides, with PyLops, and with a noise that is misunderstood."""

import json
import runpy
from pathlib import Path

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

import gmfdist
from gmfdist.cli import main
from tests.applications.support import filtered, noisy_system
from tests.oracle import error as distance

CT = runpy.run_path(str(Path(__file__).parents[2] / "examples/tomography.py"))
A = noisy_system(60, 40)[0]
D, NOISES = (
    np.transpose(some)
    for some in zip(*(noisy_system(60, 40, level)[1:] for level in (0.01, 0.1)), strict=True)
)


def test_given_lambdas_serve_every_column():
    solution = gmfdist.regularize(A, D, [0.1, 0.01, 1])
    assert solution.converged and solution.x.shape == (40, 3, 2) and solution.lam.tolist() == [0.1, 0.01, 1]
    for (i, k), entry in zip(np.ndindex(3, 2), solution.result.results, strict=True):
        x = filtered(A, D[:, k], solution.lam[i])
        assert entry.vector == k and distance(solution.x[:, i, k], x) <= entry.error_bound + 1e-13
        assert np.isclose(solution.residual[i, k], np.linalg.norm(A @ x - D[:, k]))
    assert gmfdist.regularize(A, D, 0.1).x.shape == (40, 2) and gmfdist.regularize(
        A, D[:, :1], 0.1
    ).x.shape == (40,)


@pytest.mark.parametrize("noise", [None, NOISES])
def test_each_column_gets_its_own_lambda(noise):
    solution = gmfdist.regularize(A, D, noise=noise)
    assert solution.converged and solution.lam[0] < solution.lam[1] and len(solution.path) == 2
    for k, d in enumerate(D.T):
        alone = gmfdist.regularize(A, d, noise=None if noise is None else noise[k])
        assert np.isclose(solution.lam[k], alone.lam, rtol=0.02)
        assert distance(solution.x[:, k], filtered(A, d, solution.lam[k])) <= 1e-8
    assert noise is None or np.allclose(np.linalg.norm(A @ solution.x - D, axis=0), noise, rtol=1e-3)


def test_the_command_takes_several(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", A=A, D=D)
    words = "regularize --matrix p.npz:A --vector p.npz:D --out x.npy --report - --plot p.png --engine scipy"
    assert main([*words.split(), "--noise", ",".join(map(str, NOISES))]) == 0
    out, err = capsys.readouterr()
    lams = json.loads(out)["regularize"]["lambda"]
    assert f"λ = {lams[1]:.6g}, vector 1" in err
    assert distance(np.load("x.npy")[:, 1], filtered(A, D[:, 1], lams[1])) <= 1e-8


def test_data_in_the_operators_own_shape():
    operator = pylops.Restriction((5, 4), [0, 2, 3], axis=0) @ pylops.Smoothing2D((3, 3), (5, 4))
    M, d = operator.todense(), np.random.default_rng(0).random((3, 4, 2))
    exact = filtered(M, d.reshape(12, 2), 0.1)
    for data, x in (
        (d, exact.reshape(5, 4, 2)),
        (d[..., 0], exact[:, 0].reshape(5, 4)),
        (d[..., 0].ravel(), exact[:, 0]),
    ):
        found = gmfdist.regularize(operator, data, 0.1).x
        assert found.shape == x.shape and distance(found.ravel(), x.ravel()) <= 1e-8
    with pytest.raises(gmfdist.InputError, match=r"\(4, 3\), but.*\(3, 4\)"):
        gmfdist.regularize(operator, d[..., 0].T, 0.1)


def test_a_convolution_whose_adjoint_rounds_its_filter_anew():
    kernel = np.exp(-(np.mgrid[-3:4, -3:4] ** 2).sum(axis=0) / 4).astype(np.float32) / 12
    single, double = (
        pylops.signalprocessing.Convolve2D((16, 16), kernel.astype(dtype), (3, 3), dtype=dtype)
        for dtype in ("f4", "f8")
    )
    d = double @ CT["phantom"](16).astype(float)
    solution = gmfdist.regularize(single, d, 0.1, tol=1e-3)
    assert (
        solution.converged
        and distance(solution.x.ravel(), filtered(double.todense(), d.ravel(), 0.1)) <= 1e-3
    )


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("level", [0.003, 0.05])
def test_the_deviation_of_one_entry_is_questioned_early(level, shuffled):
    """Within a few times the products that the right noise takes. The search itself would take thousands."""
    M, rng = CT["scanner"](24, 24).todense().astype(float), np.random.default_rng(0)
    M, products = rng.permutation(M) if shuffled else M, []
    operator = LinearOperator(M.shape, lambda x: products.append(1) or M @ x, lambda y: M.T @ y, dtype=float)
    clean = M @ CT["phantom"](24).ravel()
    deviation = level * clean.mean()
    d = clean + deviation * rng.standard_normal(len(M))
    assert gmfdist.regularize(operator, d, noise=deviation * np.sqrt(len(M))).converged
    right, products[:] = len(products), []
    with pytest.raises(
        gmfdist.InputError, match=f"standard deviation.*try {deviation * np.sqrt(len(M)):.3g}"
    ):
        gmfdist.regularize(operator, d, noise=deviation)
    assert len(products) < (15 if shuffled else 3) * right


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-5])
def test_a_gap_in_the_spectrum_is_not_taken_for_noise(gap):
    """The residual rests at just √m times the noise, until λ reaches the lower cluster."""
    rng, m = np.random.default_rng(0), 400
    U = np.linalg.qr(rng.standard_normal((m, m)))[0]
    sigma = np.append(rng.uniform(0.5, 1, 200), gap * rng.uniform(0.5, 1, 200))
    d = U @ sigma
    solution = gmfdist.regularize(U * sigma, d, noise=np.linalg.norm(sigma[200:]) / np.sqrt(m))
    assert solution.converged and distance(solution.x, np.ones(m)) < 0.1


def test_a_range_overrules_the_doubt():
    K, d, noise = noisy_system(200, 200)
    with pytest.raises(gmfdist.InputError, match="standard deviation"):
        gmfdist.regularize(K, d, noise=noise / np.sqrt(200))
    solution = gmfdist.regularize(K, d, noise=noise / np.sqrt(200), lam_range=(1e-7, 1))
    assert np.isclose(np.linalg.norm(K @ solution.x - d), noise / np.sqrt(200), rtol=2e-3)
