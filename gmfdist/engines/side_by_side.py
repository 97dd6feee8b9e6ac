"""Poles side by side: each lane sets up and solves for its own, all at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gmfdist.engines.lanes import Done, Job, Lanes, RankLanes, ThreadLanes
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.protocols import Block
from gmfdist.engines.shifts import Footprint, ShiftedSystems, SolverKind

R = TypeVar("R")

ROUND_VECTORS, _ROUND_BYTES = 4, 1 << 24
"""A lane takes so many vectors at once, or more up to so many bytes. Solves gain little from wider blocks."""


def _setting_up(new: complex, instead_of: complex | None = None) -> Job:
    def work(systems: ShiftedSystems) -> None:
        if instead_of is not None:
            systems.release(instead_of)
        systems.prepare(new)

    return Job(work)


def _solve(systems: ShiftedSystems, x: Block, pole: complex, accuracy: float) -> Block:
    return systems.solve(pole, x, accuracy)


class SideBySide(ShiftedSystems):
    """A pole is held by one lane, or by several, which then share out its vectors."""

    def __init__(self, matrix: Matrix, high: float, kind: SolverKind, footprint: Footprint) -> None:
        super().__init__(matrix, high, kind, footprint)
        count = footprint.lanes
        self._room = footprint.capacity // count
        self._lanes: Lanes | None = None
        # Ordered by their reversed bits, the first few lie far apart, and so on different hosts.
        self._held: dict[int, list[complex]] = {
            i: [] for i in sorted(range(count), key=lambda i: bin(i)[:1:-1])
        }
        self._holders: dict[complex, list[int]] = {}
        self._missed: dict[complex, float] = defaultdict(float)  # solves, for want of copies
        self.ready = self._holders.keys()

    @property
    def memory(self) -> float:
        copies = self.footprint.copies if self._lanes else 0
        return copies + max(map(len, self._held.values())) * self.footprint.memory

    def _open(self) -> Lanes:
        own = self.footprint._replace(capacity=self._room, lanes=1)
        opener = partial(ShiftedSystems, high=self.high, kind=self.kind, footprint=own)
        if self.matrix.comm.size > 1:
            return RankLanes(self.matrix, len(self._held), opener, own.dense)
        return ThreadLanes(self.matrix, len(self._held), opener)

    def _run(self, jobs: Mapping[int, Job]) -> dict[int, Done]:
        self._lanes = self._lanes or self._open()
        found = self._lanes.run(jobs)
        for done in found.values():
            self.stable &= done.stable
            self.matrix.counts.update({name: done.counts[name] for name in ("products", "solves")})
        return found

    @staticmethod
    def _checked(found: dict[int, Done]) -> dict[int, Done]:
        for done in found.values():
            if done.error is not None:
                raise done.error
        return found

    def _forget(self, lane: int, pole: complex) -> None:
        self._held[lane].remove(pole)
        self._holders[pole].remove(lane)
        if not self._holders[pole]:
            del self._holders[pole]

    def _record(self, placed: Mapping[int, complex], found: Mapping[int, Done]) -> None:
        for lane, pole in placed.items():
            if found[lane].error is None:
                self._held[lane].append(pole)
                self._holders.setdefault(pole, []).append(lane)

    def _load(self, lane: int) -> tuple[int, int]:
        """First the poles that no other lane holds."""
        return sum(len(self._holders[pole]) == 1 for pole in self._held[lane]), len(self._held[lane])

    def _making_room(self, lane: int) -> complex | None:
        """A full lane gives up a copy, or else its newest pole."""
        if len(held := self._held[lane]) < self._room:
            return None
        self._forget(lane, old := max(held[::-1], key=lambda pole: len(self._holders[pole]) > 1))
        return old

    def _place(self, poles: Sequence[complex], copies: int, busy: Mapping[int, Job]) -> dict[int, Done]:
        """Lanes that would be idle make copies, unless that takes over half of their room."""
        free = sorted((lane for lane in self._held if lane not in busy), key=self._load)
        spare = [i for i in free[len(poles) :] if 2 * (len(self._held[i]) + 1) <= max(self._room, 2)]
        placed = dict(zip(free[: len(poles)] + spare, list(poles) * copies, strict=False))
        jobs = {lane: _setting_up(pole, self._making_room(lane)) for lane, pole in placed.items()}
        self._record(placed, found := self._run({**busy, **jobs}))
        self.matrix.counts["factorizations"] += sum(pole in self.ready for pole in poles)
        return found

    def prepare(self, *poles: complex, copies: int = 1) -> None:
        if new := [pole for pole in poles if pole not in self.ready]:
            with self.matrix.stopwatch("setup"):
                self._checked(self._place(new, copies, {}))

    def beside(self, work: Callable[[Matrix], R], pole: complex) -> R:
        """``work`` runs on one lane. If the pole fails on the others, it is simply not ready."""
        lane = min(reversed(self._held), key=lambda each: len(self._held[each]))
        new = [] if pole in self.ready else [pole]
        found = self._place(new, 1, {lane: Job(lambda systems: work(systems.matrix))})
        self.matrix.counts["factorizations"] += found[lane].counts["factorizations"]
        return self._checked({lane: found[lane]})[lane].value

    def _widen(self, pole: complex, vectors: int) -> None:
        """Copy it to the lanes that have room, once sharing out its vectors would have saved as much."""
        lanes = [i for i, held in self._held.items() if pole not in held and len(held) < self._room]
        holders = len(self._holders[pole])
        self._missed[pole] += math.ceil(vectors / holders) - math.ceil(vectors / (holders + len(lanes)))
        if self._missed[pole] > self.footprint.set_up:
            del self._missed[pole]
            with self.matrix.stopwatch("setup"):
                self._record(dict.fromkeys(lanes, pole), self._run(dict.fromkeys(lanes, _setting_up(pole))))

    def _matched(self, poles: Sequence[complex]) -> dict[int, complex]:
        """A lane each for as many as can have one, the first first."""
        owner: dict[int, complex] = {}

        def seated(pole: complex, asked: set[int]) -> bool:
            for lane in sorted(self._holders.get(pole, ()), key=owner.__contains__):
                if lane not in asked and (lane not in owner or seated(owner[lane], asked | {lane})):
                    owner[lane] = pole
                    return True
                asked.add(lane)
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
        for lane, held in self._held.items():  # The rest join the pole that has the fewest.
            if lane not in owner and (wanted := [pole for pole in held if pole in blocks]):
                owner[lane] = min(wanted, key=list(owner.values()).count)
        return self._shared_out(blocks, owner, accuracy)

    def _shared_out(
        self, blocks: Mapping[complex, Block], owner: Mapping[int, complex], accuracy: float
    ) -> dict[complex, Block]:
        rounds: dict[int, dict[int, Job]] = {}
        places: dict[complex, list[tuple[int, int]]] = {pole: [] for pole in blocks}
        for pole, x in blocks.items():
            lanes = [lane for lane in owner if owner[lane] == pole]
            most = max(ROUND_VECTORS, _ROUND_BYTES // (x.itemsize * self.matrix.shape[1]))
            parts = len(lanes) * math.ceil(len(x) / (most * len(lanes)))
            for i, some in enumerate(np.array_split(x, min(parts, len(x)))):
                turn, lane = i // len(lanes), lanes[i % len(lanes)]
                rounds.setdefault(turn, {})[lane] = Job(partial(_solve, pole=pole, accuracy=accuracy), some)
                places[pole].append((turn, lane))
        with self.matrix.stopwatch("solves"):
            found: Any = [self._checked(self._run(jobs)) for jobs in rounds.values()]
        self.reached = all(done.reached for each in found for done in each.values())
        return {
            pole: np.vstack([found[turn][lane].value for turn, lane in at]) for pole, at in places.items()
        }

    def solve(self, pole: complex, x: Block, accuracy: float, repeatable: bool = False) -> Block:
        if repeatable:  # The digits hang on how a block is split. The planner makes all lanes alike.
            self.prepare(pole)
            return self._shared_out({pole: x}, self._matched([pole]), accuracy)[pole]
        self.prepare(pole, copies=len(x))
        self._widen(pole, len(x))
        return self.solve_each({pole: x}, accuracy)[pole]

    def release(self, pole: complex) -> None:
        if lanes := list(self._holders.get(pole, ())):
            self._run(dict.fromkeys(lanes, Job(lambda systems: systems.release(pole))))
        for lane in lanes:
            self._forget(lane, pole)

    def release_all(self) -> None:
        """The lanes go too, with their copies of the matrix, until they are needed again."""
        if self._lanes:
            self._lanes.close()
        self._lanes = None
        self._holders.clear()
        for poles in self._held.values():
            poles.clear()


def shifted_systems(matrix: Matrix, high: float, kind: SolverKind, footprint: Footprint) -> ShiftedSystems:
    return (SideBySide if footprint.lanes > 1 else ShiftedSystems)(matrix, high, kind, footprint)
