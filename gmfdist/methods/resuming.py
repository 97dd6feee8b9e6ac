"""Solving a task as a piece of work that a checkpoint can hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from gmfdist.methods.task import Task
from gmfdist.parallel.records import Record
from gmfdist.planning.scheduler import Method, solve


def solve_resumably(task: Task, methods: Sequence[Method], key: Callable[[], object]) -> None:
    """Solve the task, from wherever the checkpoint has it. Collective.

    Each method is saved under the name of its class. ``key`` is as in ``Checkpoint.piece``.
    """
    state, context = task.state, task.state.context
    named = {type(method).__name__: method for method in methods}

    def snapshot(finished: bool = False) -> Record:
        own = {} if finished else {name: method.saved() for name, method in named.items()}
        return {"finished": finished, "operator": state.saved(), "task": task.saved(), "methods": own}

    with state.piece(key, task.targets) as piece, ExitStack() as restored:
        if saved := piece.saved:
            task.restore(saved["task"])
            state.restore(saved["operator"])
            if saved["finished"]:
                return
            for name in filter(saved["methods"].get, named):
                restored.callback(named[name].close)
                named[name].restore(saved["methods"][name])
        piece.watch(snapshot)
        solve(methods, task.solved, context)
        # A method that the time limit has ruled out may be tried the next time.
        piece.keep(lambda: snapshot(task.solved() or not context.budget.limited), task.size)
