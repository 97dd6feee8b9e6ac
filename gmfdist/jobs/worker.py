"""One launch of ``gmfdist submit``, whose ranks compute vectors in blocks and store each result at once."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gmfdist.display.progress import showing
from gmfdist.errors import GmfdistError, InputError
from gmfdist.functions import parse_function
from gmfdist.io import MatrixFile, vectors_for, write_vectors
from gmfdist.jobs.batch import WORKING_ON, Batch, Item, by_basis
from gmfdist.jobs.checkpoints import JobCheckpoints
from gmfdist.reporting.report import build_report
from gmfdist.result import Result, noted
from gmfdist.workspace.workspace import Workspace

Basis = Sequence[Item]
"""Items that differ only in their function, and so share a Krylov basis."""

# Vectors that go to the solver together share its passes over the matrix and let it plan for all of them.
# The limits keep small both the memory for their results and the work that a crash loses.
_MOST_VECTORS, _MOST_ENTRIES, _MOST_SECONDS = 16, 1 << 24, 120


def _bases(items: Sequence[Item]) -> list[list[Item]]:
    """Group the items by the basis that they can share, with those that must run alone last.

    Complex functions get a basis of their own, since they would make the others' results complex too.
    """
    texts = {item.function for item in items}
    real = {text for text in texts if np.isrealobj(parse_function(text)(np.ones(1)))}
    kinds = ([item for item in items if (item.function in real) == kind] for kind in (True, False))
    return sorted((basis for kind in kinds for basis in by_basis(kind)), key=lambda basis: basis[0].alone)


def _task(basis: Basis) -> tuple[list[str], float, float]:
    """Return the functions and the tolerances, which all the bases of a block must have in common."""
    return [item.function for item in basis], basis[0].tol, basis[0].atol


class Launch:
    """Computes the items of one batch on one matrix, and stores their results. Every method is collective."""

    def __init__(self, batch: Batch, log: str, matrix: MatrixFile, workspace: Workspace, read: float) -> None:
        self.batch, self.store, self.log = batch, batch.store, log
        self.comm, self.workspace, self.read_seconds = workspace.comm, workspace, read
        self.matrix, self.checkpoints = matrix, JobCheckpoints(batch, workspace)
        # These functions have failed, and would spoil a shared basis again.
        self.troublesome: set[str] = set()

    def run(self) -> None:
        """Compute all items.

        The first vector goes alone, to show how long one takes and which functions fail.
        """
        waiting, room = _bases(self.batch.items), 1
        while waiting:
            block = [basis for basis in waiting if _task(basis) == _task(waiting[0])][:room]
            waiting = [basis for basis in waiting if basis not in block]
            began, apart = time.perf_counter(), set(self.troublesome)
            self._run_block([[item for item in basis if item.function not in apart] for basis in block])
            for item in (item for basis in block for item in basis if item.function in apart):
                self._run_block([[item]])
            if waiting and self.batch.in_blocks:
                seconds = self.comm.broadcast(time.perf_counter() - began) / len(block)
                entries = max(self.workspace.shape) * len(waiting[0])
                room = max(1, min(_MOST_VECTORS, _MOST_ENTRIES // entries, int(_MOST_SECONDS / seconds)))

    def _run_block(self, block: Sequence[Basis]) -> None:
        """Read the vectors of these bases, and compute those that are single real columns together."""
        if not block[0]:
            return
        self._announce([item for basis in block for item in basis])
        together = []
        for basis in block:
            try:
                b = self._read(basis[0])
            except InputError as error:
                self._fail(basis, error)
                continue
            if b.shape[1] == 1 and not np.iscomplexobj(b):
                together.append((basis, b))
            else:
                self._compute([basis], b)
                self._announce([item for basis in block for item in basis])
        if together:
            self._compute([basis for basis, _ in together], np.hstack([b for _, b in together]))

    def _announce(self, items: Sequence[Item]) -> None:
        if self.comm.rank == 0:
            print(WORKING_ON + " ".join(item.key for item in items), flush=True)

    def _read(self, item: Item) -> np.ndarray:
        b = vectors_for(
            self.matrix, item.vector.location, item.vector_format, self.workspace.options.transpose
        )
        with self.comm.together():
            item.vector.check_unchanged()
        if b.note and self.comm.rank == 0:
            print(f"gmfdist: note: {b.note}", flush=True)
        return b.values

    def _compute(self, block: Sequence[Basis], b: np.ndarray) -> None:
        """Compute the bases and store their results. ``b`` holds the columns of each basis in turn."""
        texts, tol, atol = _task(block[0])
        functions, width = [parse_function(text) for text in texts], b.shape[1] // len(block)
        plain, gram = ([], functions) if self.batch.gram else (functions, [])
        evaluate = partial(self.workspace.evaluate, plain, b, tol=tol, atol=atol, gram=gram)
        try:
            with showing(self.workspace.progress):
                result = self.checkpoints.compute([item for basis in block for item in basis], evaluate)
        except GmfdistError as error:
            self._narrow_down(block, b, error)
            return
        self.troublesome -= set(texts)
        for place, basis in enumerate(block):
            for number, item in enumerate(basis):
                first = number * b.shape[1] + place * width
                entries = [replace(result.results[first + k], vector=k) for k in range(width)]
                try:
                    self._store(
                        item, replace(result, y=result.y[:, first : first + width], results=tuple(entries))
                    )
                except InputError as error:
                    self._fail([item], error)

    def _narrow_down(self, block: Sequence[Basis], b: np.ndarray, error: GmfdistError) -> None:
        """Try each vector on its own, then each function, so that only the job at fault fails."""
        if len(block) > 1:
            parts = list(zip(block, np.hsplit(b, len(block)), strict=True))
        elif len(block[0]) > 1:
            parts = [([item], b) for item in block[0]]
        else:
            parts = []
            self.troublesome.add(block[0][0].function)
            self._fail(block[0], error)
        for basis, columns in parts:
            self._announce(basis)
            self._compute([basis], columns)

    def _store(self, item: Item, result: Result) -> None:
        began = time.perf_counter()
        y = result.y[:, 0] if len(result.results) == 1 else result.y
        m, n = self.workspace.shape
        part, length = (self.workspace.inputs, n) if self.batch.gram else (self.workspace.outputs, m)
        write_vectors(self.store.array(item.key), y, part, length, self.comm)
        seconds = {"read": self.read_seconds, "write": time.perf_counter() - began}
        with self.comm.together():
            if self.comm.rank == 0:
                result = noted(result, self.matrix.notes)  # Nobody reads the log of a job that went well.
                report = build_report(result, self.batch.matrix.text, item.vector.text, seconds)
                self.store.commit(item.key, report)
        self.checkpoints.discard(item)

    def _fail(self, items: Sequence[Item], error: GmfdistError) -> None:
        with self.comm.together():
            for item in items if self.comm.rank == 0 else ():
                print(f"gmfdist: {item.function!r} on {item.vector.text!r} failed: {error}", flush=True)
                self.store.fail(item.key, f"{error} (log: {self.log})")
