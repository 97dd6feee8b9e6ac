"""The plan: a list of the events that tell what was chosen and why.

``reporting.plan`` writes its sentences.
"""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

log = logging.getLogger(__name__)
Role = Literal["", "probe", "next"]
"""An event may belong to a probe for σmin, or be the one before which a preview stopped."""


class Event(NamedTuple):
    """A decision. Its name is a key of ``reporting.plan.SENTENCES``, and the sentence uses the facts."""

    name: str
    facts: tuple[tuple[str, Hashable], ...] = ()


def event(name: str, /, **facts: Hashable) -> Event:
    """Return the event with this name and these facts."""
    return Event(name, tuple(facts.items()))


class Solves(NamedTuple):
    """The facts of a shifted solver, for the events that use one."""

    kind: str
    dense: bool
    workers: int
    ranks: int
    M: str


class PlanEntry(NamedTuple):
    """An event, with the factorizations that it led to and their estimated cost in seconds."""

    event: Event
    role: Role
    factorizations: int
    cost: float


class EventLog:
    """The events of one computation, in order. An event that comes again adds to its first entry."""

    def __init__(self) -> None:
        self._totals: dict[tuple[Event, Role], tuple[int, float]] = {}
        self._role: Role = ""

    def add(self, event: Event, factorizations: int = 0, cost: float = 0.0) -> None:
        """Record an event."""
        if (key := (event, self._role)) not in self._totals:
            log.info("%s %s", event.name, dict(event.facts))
        made, estimated = self._totals.get(key, (0, 0.0))
        self._totals[key] = made + factorizations, estimated + cost

    def __contains__(self, event: Event) -> bool:
        return (event, self._role) in self._totals

    def has(self, name: str) -> bool:
        """Return whether an event of this name has been recorded."""
        return any(event.name == name for event, _ in self._totals)

    @contextmanager
    def in_role(self, role: Role) -> Iterator[None]:
        """Give this role to the events that are added inside."""
        before, self._role = self._role, role
        try:
            yield
        finally:
            self._role = before

    def take(self) -> list[PlanEntry]:
        """Return the entries, and begin a new list."""
        totals, self._totals = self._totals, {}
        return [PlanEntry(*key, *sums) for key, sums in totals.items()]
