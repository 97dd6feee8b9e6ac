"""Which operations of an expression can cancel harmfully, as far as its tree shows.

Cancellation leaves an error that is small beside the operands. That harms in two cases: if a quotient, a root
or a logarithm then magnifies the error, and if the result vanishes at z = 0, so that it is small on the whole
spectrum of a small matrix. The tail of 1 − tanh(z) and the double zeros of 1 + cos(z) are neither.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gmfdist.functions.tree import Node
from gmfdist.parallel.floating import ROUNDING

_LEVEL = 5
"""From about this size of its argument, erf is constant to rounding. So are tanh and 1 + exp further out."""


def _kind(node: Node) -> str:
    """Return the kind of the node's operation. A power with a varying exponent takes a logarithm."""
    kind = node.operation.kind if node.operation else ""
    return "logarithm" if kind == "power" and any(each.number is None for each in node.operands[1:]) else kind


def _is_monomial(node: Node) -> bool:
    """Return whether the node is c·zᵖ, whose rounding errors are no worse than one in z itself."""
    return all(
        each.operation is None or (_kind(each) in ("product", "quotient", "power") and len(each.varying) == 1)
        for each in node
    )


def _is_root(node: Node) -> bool:
    """Return whether the node is a root or a negative power, whose slope is unbounded near 0."""
    return _kind(node) == "power" and all(exponent.number.real < 1 for exponent in node.operands[1:])


def _divides(node: Node) -> bool:
    """Return whether the node is a product with a divisor that may vanish away from z = 0."""
    match _kind(node), node.operands:
        case "quotient", (_, *others) if any(
            each.number is None and not _is_monomial(each) for each in others
        ):
            return True
        case "power", (base, exponent):
            return bool(exponent.number.real < 0) and not _is_monomial(base)
        case kind, _:
            return kind in ("product", "quotient") and any(map(_divides, node.varying))


@np.errstate(all="ignore")
def _vanishes_at_zero(node: Node) -> bool:
    """Return whether the node is 0 to rounding or NaN at z = 0, other than in an exponential tail."""
    zero = np.float64(0)
    if abs(node(zero)) > ROUNDING * max(abs(operand(zero)) for operand in node.operands):
        return False
    return not any(_kind(each) == "levels off" and abs(each.operands[0](zero).real) > _LEVEL for each in node)


def at_risk(node: Node, magnified: bool = False, over_zeros: bool = False) -> Iterator[Node]:
    """Yield the nodes at which harmful cancellation may occur.

    The node's error may be ``magnified`` further up, and ``over_zeros`` says that a quotient there may be 0/0
    away from z = 0. Otherwise one operation on a monomial, as in sin(40z), is backward stable.
    """
    varying = node.varying
    if _kind(node) in ("sum", "zeros", "logarithm"):
        stable = len(varying) == 1 and _is_monomial(varying[0]) and not (over_zeros and varying[0].operation)
        if not stable and (magnified or _kind(node) == "logarithm" or _vanishes_at_zero(node)):
            yield node
    divides = _divides(node)
    magnified = magnified or divides or _is_root(node) or _kind(node) == "logarithm"
    for operand in varying:
        yield from at_risk(operand, magnified, over_zeros or (divides and len(varying) > 1))
