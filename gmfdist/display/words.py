"""The pieces of a result's repr, which is a line or a few, and starts with whether it converged.

``import gmfdist`` loads this, so it does without NumPy.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any, Protocol

_LONGEST_MESSAGE = 400
_LONGEST_NAME = 40
_LISTED = 3
NOT_ORDINARY = "the ordinary f(A) b, which --eigen (eigen=True) gives"
TAKEN_AS_EXACT = "and were assumed to be exactly 0"


class Conditional(Protocol):
    """The fields of a ``Result`` that state the condition of its error bound."""

    @property
    def lower_end(self) -> str: ...
    @property
    def interval(self) -> tuple[float, float]: ...
    @property
    def eigen(self) -> bool: ...
    @property
    def pole_axis(self) -> str: ...
    @property
    def notes(self) -> tuple[str, ...]: ...


def verdict(converged: bool) -> str:
    return "converged" if converged else "NOT converged"


def sureness(confidence: float, probes: int) -> str:
    return (
        f"{100 * confidence:.10g}% confidence, {probes:,} probe{'s' * (probes > 1)}"
        if probes
        else "no sampling"
    )


def printable(name: object) -> str:
    """Return a user's text, escaped if need be, so that it cannot steer the terminal."""
    return str(name) if str(name).isprintable() else ascii(str(name))


def clipped(name: object) -> str:
    """Return a user's text, escaped and shortened to fit on one line."""
    text = printable(name)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def some(names: Iterable[object], most: int = _LISTED) -> str:
    listed = list(names)
    rest = f" and {len(listed) - most:,} more" * (len(listed) > most)
    return ", ".join(map(clipped, listed[:most])) + rest


def shape_of(vectors: Any) -> str:
    if hasattr(vectors, "ndim"):
        return f"of shape {vectors.shape}"
    return f"as {len(vectors)} Vecs" if isinstance(vectors, list) else f"as a {type(vectors).__name__}"


def described(title: str, converged: bool, facts: Iterable[str], *remarks: str) -> str:
    lines = [f"{title}: {verdict(converged)}; " + "; ".join(filter(None, facts))]
    lines += [textwrap.shorten(remark, _LONGEST_MESSAGE, placeholder=" …") for remark in remarks if remark]
    return "<" + "\n  ".join(lines) + ">"


def conditions(result: Conditional) -> tuple[str, ...]:
    """Return what the error bound of a ``Result`` takes on trust, if anything, and then its notes."""
    trusted = result.lower_end in ("given", "assumed")
    return f"{result.lower_end}: {excluded(result)}" * trusted, *result.notes


def excluded(result: Conditional) -> str:
    """Say what the lower end of a ``Result`` rules out."""
    if result.eigen:
        return "no eigenvalue outside [{:.6g}, {:.6g}], but at a singular point of f".format(*result.interval)
    negative = ", and no eigenvalue of the other sign" * (
        result.pole_axis == "sigma" and result.lower_end == "assumed"
    )
    return f"no positive singular value below {result.interval[0]:.3g}{negative}"
