"""The evaluation of an expression, with raised precision only where double precision loses digits.

All points are evaluated in doubles. Those at which an operation ``at_risk`` is ill conditioned are evaluated
again with a running error bound. Where that bound shows lost digits, the value of that one operation is
replaced, and the rest of the expression goes on in doubles.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gmfdist.functions import precise
from gmfdist.functions.cancellation import at_risk
from gmfdist.functions.interpolation import Interpolant
from gmfdist.functions.tree import Node
from gmfdist.krylov.domain import no_value
from gmfdist.parallel.floating import EPS, ROUNDING, TINY

_ILL_CONDITIONED = 2
"""A point gets an error bound if an operation magnifies relative errors there by this factor or more."""
_TOLERATED = 64 * EPS
"""Digits are lost if the bound exceeds this times |f| + |z f′|. The second term allows for ordinary zeros."""


class _Rounded(NamedTuple):
    """The computed values of a node, and what is known of their errors."""

    value: Any
    error: Any
    """A bound on the absolute error, to first order."""
    change: Any
    """z times the derivative, or NaN where cancellation has spoilt it."""
    underflowed: Any = False


def _times(slope: Any, factor: Any) -> Any:
    """Return slope · factor, in which 0 outweighs infinity and NaN."""
    return np.where((slope == 0) | (factor == 0), 0, slope * factor)


def _propagated(node: Node, operands: list[_Rounded]) -> _Rounded:
    """Apply the node's operation, and carry the errors and the derivatives of its operands through it."""
    assert node.operation is not None
    values = [operand.value for operand in operands]
    value = node.operation.apply(*values)
    error, change, underflowed = EPS * np.abs(value) + math.ulp(0), 0.0, np.abs(value) < TINY
    for slope, operand in zip(node.operation.slopes(np, value, *values), operands, strict=True):
        error = error + _times(np.abs(slope), operand.error)
        change = change + _times(slope, operand.change)
        underflowed &= operand.underflowed | (np.abs(operand.value) >= TINY)
    change = change if np.iscomplexobj(value) else np.real(change)
    return _Rounded(value, error, change, underflowed & (error < TINY))


def _lost(found: _Rounded, operands: list[_Rounded]) -> np.ndarray:
    """Return where an operation has lost digits, given those of its ``operands`` that depend on z.

    At a singularity the bound says nothing. The digits are lost there if an operand has reached it by
    underflow, or by rounding that no small change in z explains, as cos(z) reaches 1.
    """
    lost = found.error > _TOLERATED * (np.abs(found.value) + np.fmax(np.abs(found.change), 0)) + TINY
    for operand in operands:
        lost |= operand.underflowed & ~np.isfinite(found.error + np.abs(found.change))
        lost |= (operand.error > _TOLERATED * np.abs(operand.change) + TINY) & np.isinf(found.error)
    return lost


class Expression:
    """A function of z that keeps its digits where its formula cancels, and takes its limit at 0."""

    def __init__(self, root: Node) -> None:
        self._root, self._at_risk = root, set(at_risk(root))
        self._interpolants = {node: Interpolant(node) for node in root if not self._at_risk.isdisjoint(node)}

    def _screened(self, node: Node, z: np.ndarray, doubtful: np.ndarray) -> Any:
        """Return the node's values in doubles, and mark the points that need an error bound as doubtful."""
        if node not in self._interpolants or node.operation is None:
            return node(z)
        operands = [self._screened(operand, z, doubtful) for operand in node.operands]
        value = node.operation.apply(*operands)
        if node in self._at_risk:
            with np.errstate(all="ignore"):
                slope, first = node.operation.slopes(np, value, *operands)[0], operands[0]
                doubtful |= np.abs(slope * first / _ILL_CONDITIONED) >= np.abs(value)
        return value

    def _bounded(self, node: Node, z: np.ndarray) -> _Rounded:
        """Return the node's values with their errors, after replacing those that have lost digits."""
        if node.number is not None:
            return _Rounded(node.number, EPS * abs(node.number), 0.0)
        if node.operation is None:
            return _Rounded(z, 0.0, z, (z != 0) & (np.abs(z) < TINY))
        operands = [self._bounded(operand, z) for operand in node.operands]
        found = _propagated(node, operands)
        if node not in self._interpolants:
            return found
        varying = [each for each, below in zip(operands, node.operands, strict=True) if below.number is None]
        lost = _lost(found, varying) & np.isfinite(z)
        return self._restored(node, z, found, lost) if lost.any() else found

    def _restored(self, node: Node, z: np.ndarray, found: _Rounded, lost: np.ndarray) -> _Rounded:
        """Return what was ``found``, with accurate values at the points that have ``lost`` digits."""
        interpolant, points = self._interpolants[node], z[lost]
        accurate = interpolant(points)
        # A narrow feature between the nodes of the interpolant shows as a conflict with the error bound.
        missed = np.abs(accurate - found.value[lost]) > 2 * found.error[lost] + _TOLERATED * np.abs(accurate)
        accurate[missed] = interpolant.one_by_one(points[missed])
        value = found.value.copy()
        value[lost] = accurate if np.iscomplexobj(value) else accurate.real
        lost = lost & ~np.isnan(value)
        return _Rounded(
            np.where(lost, value, found.value),
            np.where(lost, ROUNDING * np.abs(value) + math.ulp(0), found.error),
            np.where(lost, math.nan, found.change),
            np.where(lost, (np.abs(value) < TINY) & (z != 0), found.underflowed),
        )

    def as_written(self, z: np.ndarray) -> Any:
        """Return the values without the limit at 0."""
        if not self._at_risk:
            return self._root(z)
        doubtful = np.zeros(np.shape(z), bool)
        values = np.asarray(self._screened(self._root, z, doubtful))
        if doubtful.any():
            with np.errstate(all="ignore"):
                values[doubtful] = self._bounded(self._root, np.asarray(z)[doubtful]).value
        return values

    @np.errstate(all="ignore")
    def noise(self, z: np.ndarray) -> np.ndarray:
        """Return a bound on the error of each value that has lost digits for good, and 0 for the others.

        That happens in the tail of 1 − tanh(z), for example.
        """
        found = self._bounded(self._root, z)
        return np.where(_lost(found, []) & np.isfinite(found.error), found.error, np.zeros(z.shape))

    @cached_property
    def _lacks_value_at_zero(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.any(no_value(self.as_written(np.zeros(1)))))

    @cached_property
    def _limit(self) -> complex | None:
        return precise.limit(self._root)

    def __call__(self, z: np.ndarray) -> Any:
        values = self.as_written(z)
        if not self._lacks_value_at_zero or np.all(z) or self._limit is None:
            return values
        return np.where(z == 0, self._limit if np.iscomplexobj(values) else self._limit.real, values)
