"""PETSc's options database."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

PREFIX = "gmf_"


@contextmanager
def defaults(values: Mapping[str, object], prefix: str = PREFIX) -> Iterator[None]:
    """Put options in the database for the ``with`` block, except those that the user has set."""
    database = PETSc.Options(prefix)
    ours = [name for name in values if not database.hasName(name)]
    for name in ours:
        database[name] = values[name]
    try:
        yield
    finally:
        for name in ours:
            del database[name]


def any_set() -> bool:
    """Return whether any option with the prefix ``gmf_`` is set."""
    return bool(PETSc.Options(PREFIX).getAll())


def is_set(name: str) -> bool:
    """Return whether this option is set, under the prefix ``gmf_``."""
    return bool(PETSc.Options(PREFIX).hasName(name))
