"""At a prompt or in a notebook: progress, reprs, pictures, and the transpose."""

import re

import matplotlib
import numpy as np
import pytest
from jupyter_client.manager import KernelManager
from numpy.testing import assert_allclose

import gmfdist
from tests.applications.support import digraph, gmf, noisy_system, of_gram
from tests.launch import ENVIRONMENT

matplotlib.use("agg")
A, d, NOISE = noisy_system(60, 40)
b = np.ones(40)


def product(**how):
    with gmfdist.MatrixFunction(A, "sqrt", **how) as F:
        return F.apply(b)


CALLS = {
    "apply": lambda **how: gmfdist.apply(A, "sqrt", np.cos(np.outer(np.arange(40), np.arange(100))), **how),
    "MatrixFunction": product,
    "bilinear": lambda **how: gmfdist.bilinear(A, "sqrt", d, b, **how),
    "network": lambda **how: gmfdist.network(digraph(90, 90), **how),
    "regularize": lambda **how: gmfdist.regularize(A, d, noise=NOISE, **how),
    "several": lambda **how: gmfdist.regularize(
        A, np.column_stack([d, -d]), np.geomspace(1e-3, 1, 30), **how
    ),
}


@pytest.mark.parametrize("call", [*CALLS.values(), lambda **how: gmfdist.decompose(A, b, 3, **how)])
def test_progress(call, capsys):
    told = []
    call(progress=lambda step, bound: told.append((step, bound)))
    call()
    assert told[-1][0] > 0 and (told[-1][1] <= 1e-8 or call not in CALLS.values())
    assert capsys.readouterr() == ("", "")
    call(progress=True)
    assert re.fullmatch(r"(gmfdist: .*(step \d+, bound |\(about ).* s\n)+", capsys.readouterr().err)
    with pytest.raises(gmfdist.InputError, match="progress must be"):
        call(progress="yes")


def test_regularize_shows_lambda(capsys):
    assert f"λ = {CALLS['regularize'](progress=True).lam:.3g}, " in capsys.readouterr().err


@pytest.mark.parametrize("name", CALLS)
def test_a_repr_is_short_and_starts_with_the_verdict(name):
    good = CALLS[name]()
    with pytest.warns(gmfdist.ConvergenceWarning):
        bad = CALLS[name](max_steps=1, poles="polynomial")
    for result, verdict in ((good, "converged"), (bad, "NOT converged")):
        parts = [result, getattr(result, "result", result).results[0], getattr(result, "hub", result)]
        for text in map(repr, parts):
            assert re.match(rf"<\w+: {verdict};", text) and len(text) < 1100 and "found=" not in text
    assert len(repr(good)) < 300


def test_an_assumption_is_in_the_repr():
    assert "given: no positive singular value below 1" in repr(
        gmfdist.apply(
            np.diag(np.linspace(1, 9, 500)), "pinv", np.ones(500), interval=(1, 9), poles="polynomial"
        )
    )


@pytest.mark.parametrize("name", ["MatrixFunction", "bilinear", "network", "regularize", "several"])
def test_plot(name):
    from matplotlib import pyplot

    figure = CALLS[name]().plot()
    figure.canvas.draw()
    assert len(figure.axes) == (4 if name == "several" else 2) and all(
        axes.has_data() for axes in figure.axes
    )
    pyplot.close(figure)


def test_the_transpose_and_products_from_the_left():
    rng = np.random.default_rng(0)
    Z, left = rng.random((5, 3)) + 1j * rng.random((5, 3)), rng.random((2, 5)) + 1j * rng.random((2, 5))
    exact, gram = gmf(Z, lambda z: np.exp(1j * z)), of_gram(Z.T, lambda z: np.exp(1j * z))
    with (
        gmfdist.MatrixFunction(Z, "exp(1j*z)") as F,
        gmfdist.MatrixFunction(Z.T, None, gram="exp(1j*z)") as G,
    ):
        assert F.T.shape == (3, 5) and repr(F) == "<MatrixFunction: exp(1j*z); 5×3>"
        for found, wanted in (
            (F.T @ left[0], exact.T @ left[0]),
            (left[0].tolist() @ F, left[0] @ exact),
            (left @ F, left @ exact),
            (left @ F.T.T, left @ exact),
            (F.T.H @ left[0, :3], exact.conj() @ left[0, :3]),
            (F.T.as_linear_operator().rmatvec(left[0, :3]), exact.conj() @ left[0, :3]),
            (left @ G, left @ gram),
        ):
            assert_allclose(found, wanted, atol=1e-7)


def test_in_a_notebook(tmp_path):
    """A real kernel: the line is rewritten in place without escape codes, and a picture shows once."""
    manager, messages = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    manager.start_kernel(env={**ENVIRONMENT, "IPYTHONDIR": str(tmp_path)})
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        cell = "import gmfdist; gmfdist.regularize([[1, 2], [3, 4]], [1, 1], 0.5, progress=True).plot()"
        client.execute_interactive(cell, output_hook=messages.append, timeout=60)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    text = "".join(message["content"].get("text", "") for message in messages)
    assert re.search(r"(\rλ = 0.5, [^\n\r\x1b]*)+\n", text) and "gmfdist:" not in text
    assert sum("image/png" in message["content"].get("data", ()) for message in messages) == 1
