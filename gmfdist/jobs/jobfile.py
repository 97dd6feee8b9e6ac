"""Reading and checking a job file."""

from __future__ import annotations

import itertools
import math
import os
import re
import shlex
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions import parse_function
from gmfdist.io import read_text
from gmfdist.io.table_options import TABLE_OPTIONS, TableOptions
from gmfdist.jobs.inputs import check_source
from gmfdist.jobs.job import Job
from gmfdist.options import NO_GRAM, Options, duration, suggestion, whole

MOST_JOBS = 100_000  # This is the default of --max-jobs.
_AXES = (
    "matrix",
    "function",
    "vector",
    "poles",
    "tol",
)  # A list under one of these keys gives a job for each value.
# A job's time limit is its own: the launch is ended at it, and nothing short of the tolerance is stored.
_OPTIONS = tuple(option.name for option in fields(Options) if option.name != "time_limit")
_OWN = tuple(part.name for part in fields(Job) if part.name not in ("options", "table"))
# `quiet` is a flag of `run`. It has no effect here, since a launch writes only to its log.
_KEYS = (*_OWN, *_OPTIONS, *TABLE_OPTIONS, "quiet")
_MISPLACED = {
    "out": "`out` names the results folder and goes at the top of the file, before any [table]",
    "report": "`report` cannot be set: every job gets a report, and the index names it",
    "plot": "`plot` cannot be set: use `gmfdist run --plot` on the one job",
}


@dataclass(frozen=True)
class JobList:
    """The checked jobs of a job file, without repeats. Their paths are relative to ``folder``."""

    jobs: tuple[Job, ...]
    folder: Path
    out: Path


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any ``InputError`` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _text(name: str, value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"{name} must be text in quotes, not {value!r}")
    return str(text)


def _gram(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"gram must be true or false, not {value!r}")
    return value


def _ranks(value: Any) -> int:
    return whole("ranks", value, 1)


def _words(value: Any) -> tuple[str, ...]:
    if isinstance(value, list | tuple):
        return tuple(_text("each of petsc_options", word) for word in value)
    text = _text("petsc_options", value)
    try:
        return tuple(shlex.split(text))
    except ValueError as error:
        raise InputError(f"petsc_options: {str(error).lower()}") from None


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "gram": _gram,
    "format": lambda value: _text("format", value),
    "vector_format": lambda value: _text("vector_format", value),
    "petsc_options": _words,
    "ranks": _ranks,
    "time_limit": duration,
}


def _axis(name: str, value: Any) -> list[Any]:
    """Return the checked values of a key that may hold a list, as a list."""
    several = isinstance(value, list | tuple | np.ndarray)
    values = list(value) if several else [value]
    if not values:
        raise InputError(f"the list of {name} is empty")
    if name == "poles" and several and not all(isinstance(item, str) for item in values):
        raise InputError('write one set of poles as one string, "-1,-100,inf": a list means a job for each')
    if name not in _OPTIONS:
        return [_text(name, item) for item in values]
    for item in values:
        Options.parse({name: item, "atol": 1})
    return values


def _table(given: Any) -> dict[str, Any]:
    """Return one table of the file with its keys and values checked, and each of ``_AXES`` as a list."""
    if not isinstance(given, Mapping):
        raise InputError(f"must be a table of keys, not {given!r}")
    table = {}
    for name, value in given.items():
        if name not in _KEYS:
            raise InputError(_MISPLACED.get(name, f"unknown key {name!r}{suggestion(str(name), _KEYS)}"))
        if value is None:
            continue
        if name in _AXES:
            table[name] = _axis(name, value)
        elif isinstance(value, list) and name not in ("interval", "petsc_options"):
            raise InputError(f"{name} cannot be a list: only {', '.join(_AXES)} multiply")
        elif name in _PARSERS:
            table[name] = _PARSERS[name](value)
        elif name in TABLE_OPTIONS:
            table |= TableOptions.parse({name: value}).given
        elif name in _OPTIONS:
            # The sign of an interval is judged with the whole job.
            Options.parse({"eigen": name == "interval", name: value})
            table[name] = value
    return table


def _expand(table: dict[str, Any], check: Callable[..., Any]) -> Iterator[Job]:
    """Yield a job for each combination of the table's lists."""
    for name in ("matrix", "function"):
        if name not in table:
            raise InputError(f"`{name}` is missing, here and in [defaults]")
    own = {name: table[name] for name in _PARSERS if name in table}
    own["table"] = TableOptions.parse(table)
    shared = {name: table[name] for name in _OPTIONS if name in table}
    choices = [
        Options.parse({**shared, "poles": poles, "tol": tol})
        for poles, tol in itertools.product(table["poles"], table["tol"])
    ]
    if choices[0].eigen and own.get("gram"):
        raise InputError(NO_GRAM)
    if choices[0].engine == "scipy" and (own.get("ranks", 1) > 1 or own.get("petsc_options")):
        raise InputError('engine = "scipy" runs on one rank and takes no petsc_options')
    for function in table["function"]:
        check("function", function, None)
    for matrix in table["matrix"]:
        check("matrix", matrix, own.get("format"))
    for vector in table["vector"]:
        check("vector", vector, own.get("vector_format"))
    for combination in itertools.product(table["matrix"], table["function"], table["vector"], choices):
        yield Job(*combination, **own)


def parse(document: Mapping[str, Any], folder: Path, most: float = MOST_JOBS) -> JobList:
    """Return the jobs of a job file's content, after checking every file and expression that it names."""
    for name in document:
        if name in _KEYS:
            raise InputError(f"`{name}` belongs under [defaults] or [[job]]")
        if name not in (known := ("out", "defaults", "job")):
            raise InputError(f"unknown key {name!r}{suggestion(str(name), known)}")
    out = folder / os.path.expanduser(_text("out", document.get("out", "results")))
    with _within("[defaults]"):
        defaults = {"vector": ["ones"], "poles": [None], "tol": [None]} | _table(document.get("defaults", {}))
    given = document.get("job")
    if not given:
        raise InputError("there is no job: add a [[job]] table")
    tables: dict[str, dict[str, Any]] = {}
    for number, table in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        with _within(place := f"job {number}"):
            tables[place] = defaults | _table(table)
    count = sum(math.prod(len(table.get(axis, [None])) for axis in _AXES) for table in tables.values())
    if count > most:
        raise InputError(f"the lists multiply to {count:,} jobs, over the limit of {most:,} (--max-jobs)")

    @cache
    def check(role: str, text: str, format: str | None) -> None:
        if role == "function":
            parse_function(text)
        else:
            check_source(role, text, format, folder)

    jobs: dict[str, Job] = {}
    for place, table in tables.items():
        with _within(place):
            jobs.update((job.id, job) for job in _expand(table, check))
    return JobList(tuple(jobs.values()), folder, out)


def read(path: Path, most: float = MOST_JOBS) -> JobList:
    """Read and check a job file, which may expand to at most ``most`` jobs."""
    text = read_text(path)
    with _within(str(path)):
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"not valid TOML: {error}{_hint(text, error)}") from None
        return parse(document, path.absolute().parent, most)


def _hint(text: str, error: Exception) -> str:
    """Return a hint at a usual cause of a TOML error, or "" if the faulty line shows none."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if "\N{NO-BREAK SPACE}" in line:
        return "; the line holds a no-break space"
    if "\\" in line:
        return "; write a path with / or in 'single quotes'"
    if re.search(r"= *\[? *[A-Za-z]", line):
        return "; text needs quotes, and true and false are in lower case"
    return ""
