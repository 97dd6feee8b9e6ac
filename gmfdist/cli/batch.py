"""The program that ``gmfdist submit`` launches: ``python -m gmfdist.cli.batch ORDER.json``, on every rank.

It reads the matrix once, keeps its factorizations, and stores each result as soon as it has it.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gmfdist.cli import exit_code
from gmfdist.engines.startup import start
from gmfdist.errors import GmfdistError, InputError
from gmfdist.evaluator import Evaluator
from gmfdist.functions import parse_function
from gmfdist.io import read_matrix, read_vectors, write_vectors
from gmfdist.jobs.batch import WORKING_ON, Batch, Item, by_basis
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.report import build_report
from gmfdist.result import Result


class _Launch:
    """Every method is collective."""

    def __init__(self, batch: Batch, log: str, comm: Comm, evaluator: Evaluator, read_seconds: float) -> None:
        self.batch, self.store, self.log = batch, batch.store, log
        self.comm, self.evaluator, self.read_seconds = comm, evaluator, read_seconds
        self.troublesome: set[str] = set()  # functions that have failed, and would spoil a shared basis again

    def run(self, items: Sequence[Item]) -> None:
        """Items with one vector and tolerance."""
        shared = [item for item in items if item.function not in self.troublesome]
        for part in filter(None, [shared, *([item] for item in items if item not in shared)]):
            self._announce(part)
            try:
                b = self._read(part[0])
            except InputError as error:
                self._fail(part, error)
            else:
                self._compute(part, b)

    def _announce(self, items: Sequence[Item]) -> None:
        if self.comm.rank == 0:
            print(WORKING_ON + " ".join(item.key for item in items), flush=True)

    def _read(self, item: Item) -> np.ndarray:
        (other, length), part = self.evaluator.shape, self.evaluator.inputs
        b = read_vectors(
            item.vector.location, length, part, self.comm, item.vector_format, other_length=other
        )
        with self.comm.together():
            item.vector.check_unchanged()
        return b

    def _compute(self, items: Sequence[Item], b: np.ndarray) -> None:
        functions = [parse_function(item.function) for item in items]
        plain, gram = ([], functions) if self.batch.gram else (functions, [])
        try:
            result = self.evaluator.evaluate(plain, b, tol=items[0].tol, atol=items[0].atol, gram=gram)
        except GmfdistError as error:
            if len(items) == 1:
                self.troublesome.add(items[0].function)
                self._fail(items, error)
                return
            for item in items:
                self._announce([item])
                self._compute([item], b)
            return
        count = b.shape[1]
        for number, item in enumerate(items):
            columns = slice(number * count, (number + 1) * count)
            try:
                self._store(item, replace(result, y=result.y[:, columns], results=result.results[columns]))
            except InputError as error:
                self._fail([item], error)

    def _store(self, item: Item, result: Result) -> None:
        began = time.perf_counter()
        y = result.y[:, 0] if len(result.results) == 1 else result.y
        m, n = self.evaluator.shape
        part, length = (self.evaluator.inputs, n) if self.batch.gram else (self.evaluator.outputs, m)
        write_vectors(self.store.array(item.key), y, part, length, self.comm)
        seconds = {"read": self.read_seconds, "write": time.perf_counter() - began}
        with self.comm.together():
            if self.comm.rank == 0:
                self.store.commit(
                    item.key, build_report(result, self.batch.matrix.text, item.vector.text, seconds)
                )

    def _fail(self, items: Sequence[Item], error: GmfdistError) -> None:
        with self.comm.together():
            for item in items if self.comm.rank == 0 else ():
                print(f"gmfdist: {item.function!r} on {item.vector.text!r} failed: {error}", flush=True)
                self.store.fail(item.key, f"{error} (log: {self.log})")


def _run(order: Path) -> int:
    batch = Batch.from_json(order.read_text())
    options = Options.parse(batch.options)
    engine, comm = start(options.engine, batch.petsc_options)
    if comm.size != batch.ranks:
        raise InputError(f"{batch.ranks} ranks were asked for, but MPI sees {comm.size} (see gmfdist doctor)")
    began = time.perf_counter()
    matrix = read_matrix(batch.matrix.location, comm, batch.format)
    with comm.together():
        batch.matrix.check_unchanged()
    read_seconds = time.perf_counter() - began
    with Evaluator(matrix.block, replace(options, engine=engine)) as evaluator:
        launch = _Launch(batch, str(order.with_suffix(".log")), comm, evaluator, read_seconds)
        for items in by_basis(batch.items):
            launch.run(items)
    return 0


if __name__ == "__main__":
    sys.exit(exit_code(lambda: _run(Path(sys.argv[1]))))
