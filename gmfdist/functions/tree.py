"""The tree of an expression in z."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gmfdist.functions.operations import Operation


@dataclass(frozen=True, eq=False)
class Node:
    """The variable z, a number, or an operation on other nodes."""

    operation: Operation | None = None
    operands: tuple[Node, ...] = ()
    number: Any = None
    """The value in double precision, if the node does not depend on z."""
    name: str = ""
    """The name of the number, if it is ``pi`` or ``e``."""

    @property
    def varying(self) -> list[Node]:
        """The operands that depend on z."""
        return [operand for operand in self.operands if operand.number is None]

    def __call__(self, z: Any) -> Any:
        """Return the value in double precision, with whatever digits that loses."""
        if self.number is not None or self.operation is None:
            return z if self.number is None else self.number
        return self.operation.apply(*[operand(z) for operand in self.operands])

    def __iter__(self) -> Iterator[Node]:
        """Yield this node, and all below it that depend on z."""
        yield self
        for operand in self.varying:
            yield from operand
