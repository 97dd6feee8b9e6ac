"""The scheduler, which chooses among competing methods for every kind of problem.

A method forecasts its own cost, and does its work a stretch at a time. The scheduler knows nothing else about
it. A method that needs something else to be computed first, such as a bound on σmin, calls ``solve`` for
that.
"""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.context import Context

log = logging.getLogger(__name__)
K = TypeVar("K")

WAIT = 0.25
"""A method is started once the one under way has spent this share of its cost, if they look about equal."""
MOST_GAIN = 6
"""If it looks n times cheaper, it waits for an nth of that share. No forecast is trusted beyond this n."""


class Forecast(NamedTuple):
    """What a method expects, in the seconds of the cost model. It must be the same on every rank."""

    remaining: float
    """The cost of solving the problem from here. Infinity makes the method a last resort."""
    spent: float | None = None
    """What the method has cost so far, if it is under way."""
    indivisible: float = 0.0
    """The cost of what it must do before it can be stopped, such as a factorization."""
    tentative: bool = False
    """Whether ``remaining`` is only a hope, which ``Method.refine`` would confirm or correct."""
    reliable: bool = False
    """Whether the cost model is known to be accurate for this method on this kind of matrix."""

    @property
    def expected(self) -> float:
        """The remaining cost, raised by up to a factor of 2 for a method that has been long under way."""
        return min(max(self.remaining, self.spent or 0.0), 2 * self.remaining)


class Method(ABC):
    """One way to solve one problem. It keeps its own state. Every call is collective."""

    name: str
    """A plural noun for the plan, such as "polynomial steps"."""
    remembered: tuple[str, ...] = ()
    """The attributes that a checkpoint keeps. A method that keeps nothing starts afresh."""
    under_way = False
    """Whether ``restore`` has found the method at work."""

    @abstractmethod
    def forecast(self) -> Forecast | None:
        """Return what it would cost to go on, or None if the method cannot help now. Change nothing.

        A method that has yet to see the problem may forecast the cost of its first look. One that has done
        all that it can must return None, or it would be chosen for ever.
        """

    @abstractmethod
    def advance(self, rival: Forecast | None) -> None:
        """Work until the problem is solved, or the forecast may have changed.

        ``rival`` is the best forecast of any other method. A long stretch of work should call
        ``Context.between_steps`` wherever it could be stopped.
        """

    def refine(self) -> None:
        """Improve a ``tentative`` forecast. The method under way is not disturbed by this."""
        raise NotImplementedError

    def leave(self) -> None:  # noqa: B027  (most hold nothing)
        """Make room for another method, which the scheduler has chosen. This one may be taken up again."""

    def stop(self) -> None:  # noqa: B027
        """Deliver the best result so far, because the time is up."""

    def saved(self) -> Record:
        """Return how far the method has come, for a checkpoint. It may be in ``Context.between_steps``."""
        return attributes(self, self.remembered)

    def restore(self, saved: Record) -> None:
        """Go on from what ``saved`` returned, perhaps on another number of ranks."""
        set_attributes(self, self.remembered, saved)

    def close(self) -> None:  # noqa: B027
        """Free what the method holds. This is called in any case, also after an error."""


def most_promising(forecasts: Mapping[K, Forecast]) -> K:
    """Apply the one rule for choosing a method.

    If none is under way, the cheapest is taken, and among equals the first. Otherwise the best of those under
    way goes on until another looks cheaper and has waited its turn. Forecasts improve as a method runs, so
    the wait keeps an early error from buying a needless factorization. It loses at most the share ``WAIT``.
    A method whose forecast is ``reliable`` waits only as long as one that looks far cheaper.
    """

    def expected(key: K) -> float:
        return forecasts[key].expected

    under_way = [key for key, forecast in forecasts.items() if forecast.spent is not None]
    if not under_way:
        return min(forecasts, key=expected)
    leader = min(under_way, key=expected)
    rest, spent = expected(leader), forecasts[leader].spent or 0.0

    def has_waited(key: K) -> bool:
        if (cost := expected(key)) >= rest:
            return False
        doubt = 0.0 if forecasts[key].reliable else cost / rest
        return spent >= WAIT * cost * max(doubt, 1 / MOST_GAIN)

    return min(filter(has_waited, forecasts), key=expected, default=leader)


def _offers(methods: Sequence[Method], context: Context, timed: bool) -> dict[Method, Forecast]:
    """Return the forecasts of the methods that can help, and can do so within the time limit."""
    forecasts = {method: forecast for method in methods if (forecast := method.forecast())}
    if log.isEnabledFor(logging.DEBUG):
        log.debug("forecasts: %s", {method.name: forecast for method, forecast in forecasts.items()})
    if not timed or not forecasts:
        return forecasts
    context.between_steps()
    fits = context.budget.has_time_for([forecast.indivisible for forecast in forecasts.values()])
    return {method: forecast for (method, forecast), so in zip(forecasts.items(), fits, strict=True) if so}


def solve(
    methods: Sequence[Method],
    solved: Callable[[], bool],
    context: Context,
    timed: bool = True,
    purpose: str = "",
) -> None:
    """Advance the most promising method until the problem is solved, none is left, or the time is up.

    The results are wherever the methods put them. Unless ``timed``, the time limit does not apply. The
    progress line puts the ``purpose`` after the name of the method. Collective.
    """
    current = next((method for method in methods if method.under_way), None)
    explained: set[Method] = set()
    try:
        while not solved() and (offers := _offers(methods, context, timed)):
            chosen = most_promising(offers)
            forecast = offers.pop(chosen)
            if forecast.tentative:
                chosen.refine()
                continue
            if current in offers and current is not None and offers[current].spent is not None:
                current.leave()
                if forecast.spent is None and chosen not in explained:
                    costs = {"rest": offers[current].expected, "cost": forecast.remaining}
                    context.note("switch", left=current.name, taken=chosen.name, **costs)
                    explained.add(chosen)
            current = chosen
            with context.phase(f"{chosen.name} {purpose}".strip(), forecast.remaining):
                chosen.advance(min(offers.values(), key=lambda other: other.remaining, default=None))
    except OutOfTime:
        if current is not None:
            current.stop()
    finally:
        for method in methods:
            method.close()


LAST_RESORT = Forecast(math.inf)
"""The forecast of a method that is worth trying only when no other is left."""
