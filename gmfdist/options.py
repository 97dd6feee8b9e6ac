"""The options of a computation, declared once: flags, Python keywords and job files all come from here."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.poles.spec import PoleSpec, parse_poles

NO_GRAM = "gram and eigen exclude each other: for a Hermitian A, h(AᴴA) is h(z^2) with eigen alone"
CROSSED = (
    "A's columns have the labels of its rows, but in another order. --eigen needs one order for both: "
    "in pandas, use A.loc[:, A.index]"
)
_DURATION = 'seconds, or text such as "90s", "20m" or "2h"'
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def suggestion(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """'; did you mean …?' if a known word is close to ``word``, else nothing."""
    spelt = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(word.casefold(), spelt, n=1, cutoff=likeness)
    return f"; did you mean {spelt[close[0]]!r}?" if close else ""


def whole(name: str, value: Any, least: int) -> int:
    if not (text := str(value)).isdecimal() or len(text) > 18 or int(text) < least:
        raise InputError(f"{name} must be a whole number ≥ {least}, not {value!r}")
    return int(text)


def _real(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(number := float(value)):
        raise ValueError
    return number


def _number(value: Any) -> float:
    if (number := _real(value)) < 0:
        raise ValueError
    return number


def _fraction(value: Any) -> float:
    if (number := _number(value)) >= 1:
        raise ValueError
    return number


def _count(value: Any) -> int:
    if (number := _number(value)) < 1 or not number.is_integer():
        raise ValueError
    return int(number)


def _switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError
    return bool(value)


def _interval(value: Any) -> tuple[float, float]:
    low, high = map(_real, value.split(",") if isinstance(value, str) else value)
    if low > high:
        raise ValueError
    return low, high


def _size(value: Any) -> int:
    match = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(value).lower())
    if match is None:
        raise ValueError
    power = " kmgt".index(match[2] or " ")
    return _count(int(_number(match[1]) * (1024 if match[3] else 1000) ** power))


def duration(value: Any) -> float:
    """Return the seconds that a number, or text such as "20m", stands for."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+) *(s|m|min|h|d)?", str(value).strip())
    if match is None or float(match[1]) == 0:
        raise InputError(f"time_limit must be {_DURATION}, not {value!r}")
    return float(match[1]) * _SECONDS[match[2] or "s"]


def _option(default: Any, parse: Callable[[Any], Any], expects: str, metavar: str, help: str) -> Any:
    return field(
        default=default, metadata={"parse": parse, "expects": expects, "metavar": metavar, "help": help}
    )


def _choice(choices: tuple[str, ...], help: str) -> Any:
    def parse(value: Any) -> str:
        return choices[choices.index(value)]

    return _option(choices[0], parse, "one of " + ", ".join(choices), "{" + ",".join(choices) + "}", help)


@dataclass(frozen=True)
class Options:
    """Checked options. ``Options.parse`` builds them, and ``dataclasses.fields`` lists them with help."""

    tol: float = _option(
        1e-8, _fraction, "a number from 0 to below 1", "T", "relative tolerance (default 1e-8)"
    )
    atol: float = _option(0.0, _number, "a number ≥ 0", "T", "absolute tolerance (default 0)")
    transpose: bool = _option(
        False,
        _switch,
        "true or false",
        "",
        "compute f◇(Aᴴ) b: least-squares and Tikhonov solutions need this",
    )
    eigen: bool = _option(
        False,
        _switch,
        "true or false",
        "",
        "A is Hermitian: compute the ordinary f(A) b, where z is an eigenvalue of either sign",
    )
    poles: PoleSpec = _option(  # noqa: RUF009  (it returns a field)
        PoleSpec("auto"),
        parse_poles,
        "a pole choice",
        "P",
        "auto, polynomial, shift-invert, extended, eds, zolotarev:L (these two take :cauchy or :laplace), "
        "adaptive, or a list on the σ² axis (with --eigen, the eigenvalues'): --poles=-1,-100,inf",
    )
    recurrence: str = _choice(
        ("auto", "full", "short", "compressed", "two-pass"),
        "full orthogonalisation, short recurrences, Lanczos with a compressed basis, or no stored basis",
    )
    solver: str = _choice(("auto", "direct", "iterative"), "how the shifted systems are solved")
    form: str = _choice(
        ("auto", "direct", "transposed"), "run on A from b, or on Aᴴ from A b (the default for wide A)"
    )
    interval: tuple[float, float] | None = _option(
        None,
        _interval,
        "LO,HI with 0 ≤ LO ≤ HI, or with eigen of any sign",
        "LO,HI",
        "encloses the positive singular values, or with --eigen the eigenvalues",
    )
    rank_tol: float | None = _option(
        None,
        _fraction,
        "a number from 0 to below 1",
        "T",
        "singular values up to T·σmax count as zero (default max(m, n)·eps)",
    )
    certify: str = _choice(
        ("auto", "always", "never"),
        "whether to pay for a count of singular values where the bound needs a lower end",
    )
    max_steps: int | None = _option(None, _count, "a whole number ≥ 1", "K", "most Krylov steps a vector")
    memory: int | None = _option(
        None,
        _size,
        "a size such as 2GB or 512MiB",
        "SIZE",
        "memory budget a rank (default: from the machine)",
    )
    engine: str = _choice(("auto", "petsc", "scipy"), "auto: PETSc if it is installed")
    time_limit: float | None = _option(
        None, duration, _DURATION, "T", "seconds, or such as 20m; then the best result so far is returned"
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Check values given as text or as Python objects. ``None`` means the default."""
        declared = {option.name: option.metadata for option in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in declared:
                raise InputError(f"unknown option {name!r}{suggestion(name, declared)}")
            if value is None:
                continue
            try:
                values[name] = declared[name]["parse"](value)
            except InputError:
                raise
            except (TypeError, ValueError, OverflowError):
                raise InputError(f"{name} must be {declared[name]['expects']}, not {value!r}") from None
        options = cls(**values)
        if options.interval and not options.eigen and (options.interval[0] < 0 or options.interval[1] == 0):
            raise InputError(f"interval must be {declared['interval']['expects']}, not {given['interval']!r}")
        options._check_together()
        return options

    def _check_together(self) -> None:
        if self.tol == 0 and self.atol == 0:
            raise InputError("tol and atol cannot both be 0")
        if self.recurrence == "compressed" and self.poles.kind not in ("auto", "polynomial"):
            raise InputError(
                f"the compressed recurrence takes polynomial steps, and not the poles {self.poles}"
            )
        if self.eigen and self.form == "transposed":
            raise InputError("with eigen there is no transposed form: the recurrence runs on A from b")
