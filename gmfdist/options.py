"""The options of a computation, declared once: flags, Python keywords and job files all come from here."""

from __future__ import annotations

import difflib
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict, TypeVar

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
_HELP_WIDTH = 100
"""The columns to which ``lists_options`` wraps its text."""
_Documented = TypeVar("_Documented")


def suggestion(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """Return '; did you mean …?' if a known word is close to ``word``, and otherwise an empty string."""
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


def _folder(value: Any) -> str:
    if not (path := os.fsdecode(value)) or "\0" in path:
        raise ValueError
    return path


def duration(value: Any) -> float:
    """Return the seconds that a number, or text such as "20m", stands for."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+) *(s|m|min|h|d)?", str(value).strip())
    if match is None or float(match[1]) == 0:
        raise InputError(f"time_limit must be {_DURATION}, not {value!r}")
    return float(match[1]) * _SECONDS[match[2] or "s"]


def _option(
    default: Any, parse: Callable[[Any], Any], expects: str, metavar: str, help: str, meaning: str
) -> Any:
    """Declare an option. ``help`` describes its flag, and ``meaning`` its keyword in the docstrings."""
    return field(
        default=default,
        metadata={"parse": parse, "expects": expects, "metavar": metavar, "help": help, "meaning": meaning},
    )


def _choice(choices: tuple[str, ...], help: str, meaning: str) -> Any:
    def parse(value: Any) -> str:
        return choices[choices.index(value)]

    return _option(
        choices[0], parse, "one of " + ", ".join(choices), "{" + ",".join(choices) + "}", help, meaning
    )


@dataclass(frozen=True)
class Options:
    """The checked options. ``Options.parse`` builds them, and ``dataclasses.fields`` lists them with help."""

    tol: float = _option(
        1e-8,
        _fraction,
        "a number from 0 to below 1",
        "T",
        "relative tolerance (default 1e-8)",
        "The relative tolerance. The error is to be within max(tol · ‖exact‖, atol).",
    )
    atol: float = _option(
        0.0,
        _number,
        "a number ≥ 0",
        "T",
        "absolute tolerance (default 0)",
        "The absolute tolerance. An answer that may be zero needs one.",
    )
    transpose: bool = _option(
        False,
        _switch,
        "true or false",
        "",
        "compute f◇(Aᴴ) b: least-squares and Tikhonov solutions need this",
        "Whether to use Aᴴ in place of A. Least-squares and Tikhonov solutions need this.",
    )
    eigen: bool = _option(
        False,
        _switch,
        "true or false",
        "",
        "A is Hermitian: compute the ordinary f(A) b, where z is an eigenvalue of either sign",
        "Whether to compute the ordinary f(A) of a Hermitian A. Then z is an eigenvalue, of either sign.",
    )
    poles: PoleSpec = _option(  # noqa: RUF009  (it returns a field)
        PoleSpec("auto"),
        parse_poles,
        "a pole choice",
        "P",
        "auto, polynomial, shift-invert, extended, eds, zolotarev:L (these two take :cauchy or :laplace), "
        "adaptive, or a list on the σ² axis (with --eigen, the eigenvalues'): --poles=-1,-100,inf",
        "The poles of the rational Krylov space: 'auto', 'polynomial', 'shift-invert', 'extended', "
        "'adaptive', 'eds' or 'zolotarev:L'. The last two may end in ':cauchy' or ':laplace'. A list of "
        "numbers is used in turn, and lies on the σ² axis, or with eigen on that of the eigenvalues.",
    )
    recurrence: str = _choice(
        ("auto", "full", "short", "compressed", "two-pass"),
        "full orthogonalisation, short recurrences, Lanczos with a compressed basis, or no stored basis",
        "How the basis is built: by full orthogonalisation, by short recurrences, by Lanczos with a "
        "compressed basis, or in two passes with no stored basis.",
    )
    solver: str = _choice(
        ("auto", "direct", "iterative"),
        "how the shifted systems are solved",
        "How the shifted systems are solved: by factorization, or by conjugate gradients.",
    )
    form: str = _choice(
        ("auto", "direct", "transposed"),
        "run on A from b, or on Aᴴ from A b (the default for wide A)",
        "Whether to run on A from b ('direct'), or on Aᴴ from A b ('transposed'). 'auto' takes the second "
        "for a wide A.",
    )
    interval: tuple[float, float] | None = _option(
        None,
        _interval,
        "LO,HI with 0 ≤ LO ≤ HI, or with eigen of any sign",
        "LO,HI",
        "encloses the positive singular values, or with --eigen the eigenvalues",
        "A pair that encloses the positive singular values, or with eigen the eigenvalues. By default the "
        "run finds one.",
    )
    rank_tol: float | None = _option(
        None,
        _fraction,
        "a number from 0 to below 1",
        "T",
        "singular values up to T·σmax count as zero (default max(m, n)·eps)",
        "Singular values up to rank_tol · σmax count as zero. By default it is max(m, n) · eps, or more for "
        "float32, and applies only to an f that needs it.",
    )
    certify: str = _choice(
        ("auto", "always", "never"),
        "whether to pay for a count of singular values where the bound needs a lower end",
        "Whether to pay for an inertia count where the bound needs a lower end of the spectrum. 'auto' "
        "spends up to about three times the rest of the run, or 3 s.",
    )
    max_steps: int | None = _option(
        None,
        _count,
        "a whole number ≥ 1",
        "K",
        "most Krylov steps a vector",
        "The most Krylov steps for a vector, in each recurrence that is tried. By default the limit depends "
        "on the method and the memory.",
    )
    memory: int | None = _option(
        None,
        _size,
        "a size such as 2GB or 512MiB",
        "SIZE",
        "memory budget a rank (default: from the machine)",
        "The memory budget of a rank, in bytes or as text. By default the ranks of a node share two thirds "
        "of its memory.",
    )
    engine: str = _choice(
        ("auto", "petsc", "scipy"),
        "auto: PETSc if it is installed",
        "The backend. 'auto' takes PETSc for a PETSc Mat, and SciPy otherwise.",
    )
    time_limit: float | None = _option(
        None,
        duration,
        _DURATION,
        "T",
        "seconds, or such as 20m; then the best result so far is returned",
        "At this limit the best result so far is returned, with its bound and the reason 'time-limit'. For "
        "a MatrixFunction it applies to each call. By default there is no limit.",
    )
    checkpoint: str | None = _option(
        None,
        _folder,
        "the path of a folder",
        "DIR",
        "save the work there, at intervals and when it is stopped; the same command then goes on from it",
        "The work is saved in this folder, at intervals and when it is stopped. The same call then goes on "
        "from it, and one with other inputs is refused. SIGTERM and SIGUSR1 act as the time limit does.",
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


# These types show editors and type checkers the keywords of each function. A value of None means the default.


class _MatrixKeywords(TypedDict, total=False):
    """The options that every function takes."""

    solver: Literal["auto", "direct", "iterative"] | None
    form: Literal["auto", "direct", "transposed"] | None
    interval: Sequence[float] | np.ndarray | str | None
    rank_tol: float | None
    certify: Literal["auto", "always", "never"] | None
    memory: float | str | None
    engine: Literal["auto", "petsc", "scipy"] | None


class _RunKeywords(_MatrixKeywords, total=False):
    """The options of every function that runs until it meets a tolerance."""

    atol: float | None
    poles: str | complex | Iterable[complex] | None
    recurrence: Literal["auto", "full", "short", "compressed", "two-pass"] | None
    max_steps: int | None
    time_limit: float | str | None
    checkpoint: str | os.PathLike[str] | None


class DecomposeKeywords(_MatrixKeywords, total=False):
    """The options of ``decompose``, which takes a fixed number of steps."""

    transpose: bool | None


class TraceKeywords(_RunKeywords, DecomposeKeywords, total=False):
    """The options of ``trace`` and ``diagonal``, which have ``tol`` as a parameter of their own."""

    eigen: bool | None


class ApplicationKeywords(_RunKeywords, total=False):
    """The options of ``network`` and ``regularize``, which take neither ``transpose`` nor ``eigen``."""

    tol: float | None


class FactorKeywords(TypedDict, total=False):
    """The options of ``factors``, which takes no steps of a recurrence."""

    tol: float | None
    atol: float | None
    transpose: bool | None
    rank_tol: float | None
    time_limit: float | str | None
    memory: float | str | None
    engine: Literal["auto", "petsc", "scipy"] | None


class Keywords(TraceKeywords, ApplicationKeywords, total=False):
    """All the fields of ``Options``, as ``apply``, ``MatrixFunction`` and ``bilinear`` take them."""


def _listing(keywords: type, defaults: Mapping[str, Any]) -> str:
    """Return the docstring section that gives the meaning and the default of each of these keywords."""
    lines = ["Other Parameters", "----------------"]
    for option in fields(Options):
        if option.name in keywords.__annotations__:
            default = defaults.get(option.name, option.default)
            shown = str(default) if isinstance(default, PoleSpec) else default
            lines.append(f"{option.name} : {option.metadata['expects']}; default {shown!r}")
            lines += ["    " + line for line in textwrap.wrap(option.metadata["meaning"], _HELP_WIDTH)]
    return "\n".join(lines)


def lists_options(keywords: type, **defaults: Any) -> Callable[[_Documented], _Documented]:
    """Return a decorator that appends the options in the TypedDict ``keywords`` to a docstring.

    ``defaults`` holds those of the function that differ from the defaults of ``Options``.
    """

    def decorate(documented: _Documented) -> _Documented:
        if documented.__doc__:  # python -OO leaves none.
            documented.__doc__ = f"{inspect.cleandoc(documented.__doc__)}\n\n{_listing(keywords, defaults)}"
        return documented

    return decorate
