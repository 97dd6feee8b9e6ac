"""The diagonal of a function that is constant on all but a few eigenvalues, from their eigenvectors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmfdist.error.perturbation import sensitivity
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import ROUNDING, TINY
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import Eigenpairs
from gmfdist.spectrum.known import Spectrum


class Plateau(NamedTuple):
    """f has one ``value`` on all the eigenvalues of M but those beyond the ``cut`` on this ``side``."""

    side: int
    cut: float
    value: complex


def plateaus(target: Target, spectrum: Spectrum) -> list[Plateau]:
    """Return the stretches at either end of the spectrum on which f is constant. This is not collective."""
    points, values, found = target.sample.points, target.sample.values, []
    if not spectrum.semidefinite or target.gaps or target.sample.roughness.any():
        return []
    # A Gram matrix hides its small singular values from the eigensolver.
    for side in (1,) if spectrum.axis.factored else (1, -1):
        value = values[::side][0]
        length = int(np.argmax(np.append(values[::side] != value, True)))
        on_the_null_space = side < 0 or spectrum.definite or (value == target.at_null and not target.singular)
        if length > 1 and on_the_null_space:
            found.append(Plateau(side, float(points[::side][length - 1] ** 2), value))
    return found


def unknown_diagonal(state: OperatorState, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Return entries and errors from which nothing is learned."""
    length = len(state.T.rows if target.power else state.T.columns)
    return np.full(length, np.nan), np.full(length, np.inf)


@np.errstate(all="ignore")
def diagonal_from(
    state: OperatorState, pairs: Eigenpairs, target: Target, value: complex
) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's part of the diagonal and its errors, if f has this ``value`` beside the pairs.

    To first order, each term of the error has one of the pairs' vectors as a factor. So a small entry has a
    small error. Collective.
    """
    rows = pairs.images if target.power else pairs.vectors
    assert rows is not None
    squares, own = np.abs(rows) ** 2, state.comm.once(sensitivity, pairs, target)
    if own is None:
        return unknown_diagonal(state, target)
    heights, weights = own.unit * own.phi - value, own.unit * own.of_pairs
    scales = pairs.values.sigma[-1] ** target.power
    in_all = weights + pairs.departure * scales * np.abs(heights)
    unit = float(in_all.max()) or 1.0
    first = np.sqrt((in_all / unit) ** 2 @ squares)
    second = np.sum(weights * (weights / np.maximum(np.abs(heights), weights / scales + TINY)))
    constant = value + target.offset
    return heights @ squares + constant, 2 * unit * first + second + ROUNDING * abs(constant)
