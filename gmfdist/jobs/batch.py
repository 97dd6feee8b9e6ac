"""The work of one launch, as it travels through Dask and on to the ranks: text and paths only."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gmfdist.jobs.inputs import Source
from gmfdist.jobs.store import Store

# Rank 0 prints this, then the keys it turns to. So the worker knows whom to blame for a crash or a delay.
WORKING_ON = "gmfdist: working on "
# It prints these when a checkpoint holds further steps, and when a signal has ended the launch.
SAVED, SIGNALLED = "gmfdist: saved the checkpoint", "gmfdist: stopped by a signal"


@dataclass(frozen=True)
class Item:
    """One result to compute."""

    key: str
    function: str
    vector: Source
    vector_format: str | None
    tol: float
    atol: float
    alone: bool = False
    """Whether the item must get a basis of its own.

    It shared one in a launch that crashed or ran out of time, and may have been the cause.
    """


def by_basis(items: Sequence[Item]) -> list[list[Item]]:
    """Group the items that differ only in their function, and so can share a Krylov basis."""
    shared: dict[Any, list[Item]] = {}
    for item in items:
        basis = (item.vector.digest, item.vector_format, item.tol, item.atol, item.alone and item.key)
        shared.setdefault(basis, []).append(item)
    return list(shared.values())


@dataclass(frozen=True)
class Batch:
    """Items that share a matrix and its factorizations."""

    name: str
    folder: str
    out: str
    matrix: Source
    gram: bool
    format: str | None
    table: dict[str, Any]
    """The ``TableOptions`` that are set."""
    options: dict[str, Any]
    petsc_options: Sequence[str]
    ranks: int
    time_limit: float | None
    items: Sequence[Item]
    in_blocks: bool
    """Whether several vectors may be worked on at once, which hides the job behind a crash or a delay."""
    memory_share: float = 1.0
    """The fraction of a node's memory that is this launch's, since others may run beside it."""

    @property
    def store(self) -> Store:
        return Store(Path(self.out))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Batch:
        data = json.loads(text)
        items = [Item(**{**item, "vector": Source(**item["vector"])}) for item in data["items"]]
        return cls(**{**data, "matrix": Source(**data["matrix"]), "items": items})
