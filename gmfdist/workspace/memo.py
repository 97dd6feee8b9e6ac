"""What has been worked out for some functions, so that another call with them need not repeat it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from gmfdist.krylov.target import Target
from gmfdist.parallel import Comm
from gmfdist.planning.context import Context
from gmfdist.planning.plan import Event

T = TypeVar("T")


class _Remembered(NamedTuple):
    value: Any
    given: object
    notes: list[Event]


class Memo:
    """A ``MatrixFunction`` keeps one for its functions. Any other request gets a new one. Collective."""

    def __init__(self, changeable: bool = False) -> None:
        """The functions are ``changeable`` if any is a Python callable, which may read variables."""
        self._changeable = changeable
        self._found: dict[Hashable, _Remembered] = {}
        self._watched: dict[Target, Any] = {}

    def get(self, context: Context, name: Hashable, given: object, make: Callable[[], T]) -> T:
        """Return what ``make`` gave under this name, unless that was for something else than is ``given``.

        Its notes go into the plan each time, since they may state an assumption.
        """
        found = self._found.get(name)
        if found is not None and found.given == given:
            for note in found.notes:
                context.plan.add(note)
            return found.value
        with context.recording() as notes:
            value = make()
        if not context.budget.limited:  # With more time, it might turn out better.
            self._found[name] = _Remembered(value, given, notes)
        return value

    def watch(self, targets: Sequence[Target]) -> None:
        """Record the values of these targets, if they could change between two calls."""
        if self._changeable:
            self._watched |= {target: target.fingerprint for target in targets}

    def forget_if_changed(self, comm: Comm) -> None:
        """Forget everything if a target that is watched has other values now."""
        if self._watched and not comm.once(all, map(Target.agrees, self._watched, self._watched.values())):
            self._found, self._watched = {}, {}
