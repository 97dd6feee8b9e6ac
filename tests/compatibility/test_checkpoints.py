"""Checkpoints of format 1, in ``checkpoints1.zip``, still save the work that they hold.

That file is never written again. Each folder in it is of the call of that name here, which was
stopped at the point that stands beside it.
"""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from tests.accuracy.forcing import by_runs
from tests.accuracy.sweep import favouring_series
from tests.checkpoints.support import total
from tests.oracle import assert_right

SIGMA = np.arange(8, 308) / 256
B = np.arange(300) % 7 - 2.5
MANY = np.arange(1, 8193) / 8192


def _apply(f, **options):
    return partial(
        gmfdist.apply, sp.diags(SIGMA), f, B, **{"form": "direct", "interval": (0.03, 1.2)} | options
    )


VECTORS = {
    "compressed": (_apply("sqrt", recurrence="compressed"), 90, np.sqrt(SIGMA)),
    "second pass": (_apply("sqrt", poles="polynomial", recurrence="two-pass"), 270, np.sqrt(SIGMA)),
    "Golub-Kahan": (_apply("sqrt", poles="polynomial", recurrence="short"), 60, np.sqrt(SIGMA)),
    "rational": (_apply("sqrt", poles="shift-invert"), 30, np.sqrt(SIGMA)),
    "short rational": (_apply("sqrt", poles="shift-invert", recurrence="short"), 30, np.sqrt(SIGMA)),
    "two rational passes": (_apply("sqrt", poles="shift-invert", recurrence="two-pass"), 30, np.sqrt(SIGMA)),
    "probe": (
        _apply("polar", poles="polynomial", recurrence="two-pass", certify="never", interval=None),
        280,
        1,
    ),
    "series": (_apply("sin(200*z)", eigen=True, interval=None), 30, np.sin(200 * SIGMA)),
}
SUMS = {
    "trace": (partial(gmfdist.trace, sp.diags(MANY), "z", tol=1e-4, certify="never"), 6, MANY.sum()),
    "diagonal": (
        partial(gmfdist.diagonal, sp.diags(MANY), "z", entries=range(100), certify="never"),
        8,
        MANY[:100] ** 2,
    ),
}


def resumed(call, name, folder):
    """Return the outcome from the stored checkpoint, which must take fewer products than a new run."""
    zipfile.ZipFile(Path(__file__).with_name("checkpoints1.zip")).extractall(folder)
    with favouring_series(), by_runs():
        outcome, anew = call(checkpoint=folder / name), call()
    assert total([outcome]) < 0.8 * total([anew])
    return outcome


@pytest.mark.parametrize("name", VECTORS)
def test_a_run_goes_on(name, tmp_path):
    call, _, values = VECTORS[name]
    assert_right(resumed(call, name, tmp_path), values * B)


@pytest.mark.parametrize("name", SUMS)
def test_sampling_goes_on(name, tmp_path):
    call, _, exact = SUMS[name]
    found = resumed(call, name, tmp_path)
    value, error = (found.value, found.error) if name == "trace" else (found.values, found.errors)
    assert found.converged
    assert np.all(np.abs(value - exact) <= error)
