"""What the user may write for ``--poles``."""

from __future__ import annotations

import cmath
import math
import numbers
from dataclasses import dataclass
from typing import Any

from gmfdist.errors import InputError

MOST_POLES = 256
_PLAIN = ("auto", "polynomial", "shift-invert", "extended", "adaptive")
_CHOICES = ", ".join(_PLAIN) + ", eds, zolotarev:L, or a list such as -1,-100,inf"


@dataclass(frozen=True)
class PoleSpec:
    """A named pole sequence, or (``kind == "list"``) the user's own poles on the σ² axis.

    A conjugate pair stands in ``values`` once, as its member above the real axis.
    """

    kind: str
    count: int = 0
    family: str | None = None
    values: tuple[complex, ...] = ()

    def __str__(self) -> str:
        """Return text that parses back to this choice."""
        if self.kind == "list":
            return ",".join(f"{v},{v.conjugate()}" if v.imag else repr(v.real) for v in self.values)
        return ":".join(str(part) for part in (self.kind, self.count, self.family) if part)


def parse_poles(value: Any) -> PoleSpec:
    if isinstance(value, PoleSpec):
        return value
    if not isinstance(value, str):
        return _listed([value] if isinstance(value, numbers.Number) else list(value))
    kind, *arguments = value.strip().lower().split(":")
    if kind in _PLAIN and not arguments:
        return PoleSpec(kind)
    if kind not in ("eds", "zolotarev"):
        return _listed(value.split(","))
    family = next((a for a in arguments if a in ("cauchy", "laplace")), None)
    if family:
        arguments.remove(family)
    if kind == "eds":
        if arguments:
            raise InputError(f"poles {value!r}: write eds, eds:cauchy or eds:laplace")
        return PoleSpec(kind, family=family)
    if len(arguments) != 1 or not arguments[0].isdecimal() or not 1 <= int(arguments[0]) <= MOST_POLES:
        raise InputError(
            f"poles {value!r}: write zolotarev:L with L from 1 to {MOST_POLES}, "
            "then :cauchy or :laplace if wanted"
        )
    return PoleSpec(kind, int(arguments[0]), family)


def _pole(item: Any) -> complex:
    text = item.replace(" ", "") if isinstance(item, str) else item
    if isinstance(text, str) and text.endswith("i"):
        text = text[:-1] + "j"
    try:
        pole = complex(text)
    except (TypeError, ValueError):
        raise InputError(f"poles: cannot read {item!r}; use {_CHOICES}") from None
    if cmath.isnan(pole):
        raise InputError("poles: NaN is not a pole")
    return math.inf if cmath.isinf(pole) else pole if pole.imag else pole.real


def _listed(items: list[Any]) -> PoleSpec:
    """Read the user's own poles, and check that the complex ones come in conjugate pairs."""
    waiting = [_pole(item) for item in items]
    if not waiting:
        raise InputError(f"poles: the list is empty; use {_CHOICES}")
    values = []
    while waiting:
        pole = waiting.pop(0)
        if pole.imag:
            if pole.conjugate() not in waiting:
                raise InputError(f"poles: {pole} needs its conjugate {pole.conjugate()} in the list too")
            waiting.remove(pole.conjugate())
            pole = complex(pole.real, abs(pole.imag))
        values.append(pole)
    return PoleSpec("list", values=tuple(values))
