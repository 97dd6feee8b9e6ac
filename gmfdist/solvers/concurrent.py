"""Shifted systems that are solved concurrently: each worker sets up and solves for its own poles."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.operators.operator import Operator
from gmfdist.solvers.shifts import Footprint, ShiftedSystems, SolverKind, TermSum, held_as
from gmfdist.solvers.workers import Assignment, Done, RankWorkers, ThreadWorkers, Workers

R = TypeVar("R")

# In one round a worker takes this many vectors, or more if they fit in this many bytes. Wider blocks gain
# little.
ROUND_VECTORS, _ROUND_BYTES = 4, 1 << 24


def _setting_up(new: complex, instead_of: complex | None = None) -> Assignment:
    """Return the assignment that sets up the pole ``new``, after releasing ``instead_of``."""

    def work(systems: ShiftedSystems) -> None:
        if instead_of is not None:
            systems.release(instead_of)
        systems.prepare(new)

    return Assignment(work)


def _solve(systems: ShiftedSystems, x: Block, pole: complex, accuracy: float) -> Block:
    return systems.solve(pole, x, accuracy)


def _sum(
    systems: ShiftedSystems, x: Block, poles: Sequence[complex], work: TermSum
) -> tuple[Block, np.ndarray]:
    blocks, numbers = work(systems, poles, x)
    return blocks.reshape(numbers.size, x.shape[1]), numbers


class ConcurrentSystems(ShiftedSystems):
    """Shifted systems whose poles are spread over workers, which are groups of ranks or threads.

    A pole is held by one worker, or by several, which then share out its vectors.
    """

    def __init__(self, M: Operator, high: float, kind: SolverKind, footprint: Footprint) -> None:
        super().__init__(M, high, kind, footprint)
        count = footprint.workers
        self._room = footprint.capacity // count
        self._workers: Workers | None = None
        # Ordered by their reversed bits, the first few lie far apart, and so on different hosts.
        self._held: dict[int, list[complex]] = {
            i: [] for i in sorted(range(count), key=lambda i: bin(i)[:1:-1])
        }
        self._holders: dict[complex, list[int]] = {}
        self._missed: dict[complex, float] = defaultdict(float)  # solves that more copies would have saved
        self.ready = self._holders.keys()

    @property
    def memory(self) -> float:
        copies = self.footprint.copies if self._workers else 0
        return copies + max(map(len, self._held.values())) * self.footprint.memory

    def _open(self) -> Workers:
        """Start the workers: groups of ranks if there are several ranks, and otherwise threads."""
        own = self.footprint._replace(capacity=self._room, workers=1)
        opener = partial(ShiftedSystems, high=self.high, kind=self.kind, footprint=own)
        if self.M.comm.size > 1:
            return RankWorkers(self.M, len(self._held), opener, own.dense)
        return ThreadWorkers(self.M, len(self._held), opener)

    def _run(self, jobs: Mapping[int, Assignment]) -> dict[int, Done]:
        """Run the assignments, starting the workers if need be, and add their products and solves to T's."""
        self._workers = self._workers or self._open()
        found = self._workers.run(jobs)
        for done in found.values():
            self.stable &= done.stable
            self.M.T.counts.update({name: done.counts[name] for name in ("products", "solves")})
        return found

    @staticmethod
    def _checked(found: dict[int, Done]) -> dict[int, Done]:
        """Raise the first error among the workers' results, or else return the results."""
        for done in found.values():
            if done.error is not None:
                raise done.error
        return found

    def _forget(self, worker: int, pole: complex) -> None:
        self._held[worker].remove(pole)
        self._holders[pole].remove(worker)
        if not self._holders[pole]:
            del self._holders[pole]

    def _record(self, placed: Mapping[int, complex], found: Mapping[int, Done]) -> None:
        """Record which workers now hold the poles that were ``placed``, leaving out those that failed."""
        for worker, pole in placed.items():
            if found[worker].error is None:
                self._held[worker].append(pole)
                self._holders.setdefault(pole, []).append(worker)

    def _load(self, worker: int) -> tuple[int, int]:
        """Return a worker's load as a sort key: the poles that it alone holds, and then all that it holds."""
        return sum(len(self._holders[pole]) == 1 for pole in self._held[worker]), len(self._held[worker])

    def _making_room(self, worker: int) -> complex | None:
        """Choose and forget the pole that a full worker must release, or return None if it is not full.

        It gives up a pole that another worker holds too, or else its newest.
        """
        if len(held := self._held[worker]) < self._room:
            return None
        self._forget(worker, old := max(held[::-1], key=lambda pole: len(self._holders[pole]) > 1))
        return old

    def _place(
        self, poles: Sequence[complex], copies: int, busy: Mapping[int, Assignment]
    ) -> dict[int, Done]:
        """Set up the poles on the least loaded workers, while the ``busy`` ones run their assignments.

        Workers that would be idle make copies, unless that takes over half of their capacity.
        """
        free = sorted((worker for worker in self._held if worker not in busy), key=self._load)
        spare = [i for i in free[len(poles) :] if 2 * (len(self._held[i]) + 1) <= max(self._room, 2)]
        placed = dict(zip(free[: len(poles)] + spare, list(poles) * copies, strict=False))
        jobs = {worker: _setting_up(pole, self._making_room(worker)) for worker, pole in placed.items()}
        self._record(placed, found := self._run({**busy, **jobs}))
        self.M.T.counts["factorizations"] += sum(
            self._factorizations(pole) for pole in poles if pole in self.ready
        )
        return found

    def prepare(self, *poles: complex, copies: int = 1) -> None:
        if new := [pole for pole in dict.fromkeys(map(held_as, poles)) if pole not in self.ready]:
            with self.M.T.stopwatch("setup"):
                self._checked(self._place(new, copies, {}))

    def beside(self, work: Callable[[Operator], R], pole: complex) -> R:
        """Run ``work`` on one worker while another sets up the pole, and return the result of ``work``.

        If the set-up fails, the pole is simply not ready.
        """
        worker = min(reversed(self._held), key=lambda each: len(self._held[each]))
        new = [] if pole in self.ready else [pole]
        found = self._place(new, 1, {worker: Assignment(lambda systems: work(systems.M))})
        self.M.T.counts["factorizations"] += found[worker].counts["factorizations"]
        return self._checked({worker: found[worker]})[worker].value

    def _widen(self, pole: complex, vectors: int) -> None:
        """Copy the pole to the workers with spare capacity, once copies would have paid for their set-up.

        The saving is the solves that sharing out the pole's vectors would have avoided so far.
        """
        workers = [i for i, held in self._held.items() if pole not in held and len(held) < self._room]
        holders = len(self._holders[pole])
        self._missed[pole] += math.ceil(vectors / holders) - math.ceil(vectors / (holders + len(workers)))
        if self._missed[pole] > self.footprint.set_up:
            del self._missed[pole]
            with self.M.T.stopwatch("setup"):
                self._record(
                    dict.fromkeys(workers, pole), self._run(dict.fromkeys(workers, _setting_up(pole)))
                )

    def _matched(self, poles: Sequence[complex]) -> dict[int, complex]:
        """Match as many poles as possible to distinct workers that hold them. Earlier poles have priority."""
        owner: dict[int, complex] = {}

        def seated(pole: complex, asked: set[int]) -> bool:
            for worker in sorted(self._holders.get(held_as(pole), ()), key=owner.__contains__):
                if worker not in asked and (worker not in owner or seated(owner[worker], asked | {worker})):
                    owner[worker] = pole
                    return True
                asked.add(worker)
            return False

        for pole in poles:
            seated(pole, set())
        return owner

    def together(self, poles: Sequence[complex]) -> list[complex]:
        seated = set(self._matched(poles).values())
        return [pole for pole in poles if pole in seated]

    def solve_each(self, blocks: Mapping[complex, Block], accuracy: float) -> dict[complex, Block]:
        self.prepare(*blocks)
        owner = self._matched(list(blocks))
        for worker, held in self._held.items():  # The rest join the pole that has the fewest.
            if worker not in owner and (wanted := [pole for pole in blocks if held_as(pole) in held]):
                owner[worker] = min(wanted, key=list(owner.values()).count)
        return self._shared_out(blocks, owner, accuracy)

    def _in_a_round(self, x: Block) -> int:
        return max(ROUND_VECTORS, _ROUND_BYTES // (x.itemsize * self.M.T.shape[1]))

    def summed(self, poles: Sequence[complex], work: TermSum, x: Block) -> tuple[np.ndarray, np.ndarray]:
        """Give each worker the vectors once, for all of its poles."""
        shares: dict[int, list[complex]] = defaultdict(list)
        for pole in poles:
            self.prepare(pole)
            shares[min(self._holders[held_as(pole)], key=lambda worker: len(shares[worker]))].append(pole)
        blocks, numbers = [], []
        for some in np.array_split(x, math.ceil(len(x) / self._in_a_round(x))):
            jobs = {
                i: Assignment(partial(_sum, poles=own, work=work), some) for i, own in shares.items() if own
            }
            with self.M.T.stopwatch("solves"):
                found = self._checked(self._run(jobs)).values()
            numbers.append(np.sum([done.note for done in found], axis=0))
            blocks.append(
                reduce(np.add, (done.value for done in found)).reshape(*numbers[-1].shape, x.shape[1])
            )
        return np.concatenate(blocks, axis=1), np.concatenate(numbers, axis=1)

    def _shared_out(
        self, blocks: Mapping[complex, Block], owner: Mapping[int, complex], accuracy: float
    ) -> dict[complex, Block]:
        """Split each pole's vectors among the workers that ``owner`` gives it, and solve them in rounds."""
        rounds: dict[int, dict[int, Assignment]] = {}
        places: dict[complex, list[tuple[int, int]]] = {pole: [] for pole in blocks}
        for pole, x in blocks.items():
            workers = [worker for worker in owner if owner[worker] == pole]
            parts = len(workers) * math.ceil(len(x) / (self._in_a_round(x) * len(workers)))
            for i, some in enumerate(np.array_split(x, min(parts, len(x)))):
                turn, worker = i // len(workers), workers[i % len(workers)]
                rounds.setdefault(turn, {})[worker] = Assignment(
                    partial(_solve, pole=pole, accuracy=accuracy), some
                )
                places[pole].append((turn, worker))
        with self.M.T.stopwatch("solves"):
            found: Any = [self._checked(self._run(jobs)) for jobs in rounds.values()]
        self.reached = all(done.reached for each in found for done in each.values())
        return {
            pole: np.vstack([found[turn][worker].value for turn, worker in at]) for pole, at in places.items()
        }

    def solve(self, pole: complex, x: Block, accuracy: float, repeatable: bool = False) -> Block:
        if repeatable:  # The digits depend on how a block is split. The planner makes all workers alike.
            self.prepare(pole)
            return self._shared_out({pole: x}, self._matched([pole]), accuracy)[pole]
        self.prepare(pole, copies=len(x))
        self._widen(held_as(pole), len(x))
        return self.solve_each({pole: x}, accuracy)[pole]

    def release(self, pole: complex) -> None:
        pole = held_as(pole)
        if workers := list(self._holders.get(pole, ())):
            self._run(dict.fromkeys(workers, Assignment(lambda systems: systems.release(pole))))
        for worker in workers:
            self._forget(worker, pole)

    def release_all(self) -> None:
        """Release every pole, and close the workers with their copies of the matrix until they are needed."""
        if self._workers:
            self._workers.close()
        self._workers = None
        self._holders.clear()
        for poles in self._held.values():
            poles.clear()


def shifted_systems(M: Operator, high: float, kind: SolverKind, footprint: Footprint) -> ShiftedSystems:
    """Return the shifted systems of M, which are concurrent if the footprint has several workers."""
    return (ConcurrentSystems if footprint.workers > 1 else ShiftedSystems)(M, high, kind, footprint)
