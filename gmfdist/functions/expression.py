"""Expressions in z. Python's parser reads the text; only the arithmetic in ``operations`` is ever done."""

from __future__ import annotations

import ast
import difflib
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions.evaluation import Expression
from gmfdist.functions.operations import (
    CALLS,
    LESS_ONE,
    OPERATORS,
    PAIRS,
    Operation,
    guarded_product,
    log_of_one_plus,
    phi_of_order,
)
from gmfdist.functions.phi import HIGHEST
from gmfdist.functions.tree import Node

Parts = tuple[Operation, list[ast.expr]]

LONGEST = 2000
"""The most characters in an expression."""
DEEPEST = 200
"""The most levels of nesting in an expression."""

_CONSTANTS = {"pi": np.pi, "e": np.e}
_MEANT = {
    **dict.fromkeys("ij", "the imaginary unit is written 1j"),
    **{f"{name}m": f"write {name}, with --eigen" for name in ("exp", "log", "sqrt", "sin", "cos")},
}


class _Refused(Exception):
    pass


def _unknown(name: str, names: Iterable[str]) -> _Refused:
    """Return the error for a name that cannot be used here, with a hint at what was meant."""
    if name in names:
        return _Refused(f"{name} can only stand alone, not inside an expression")
    if name in CALLS or name in PAIRS:
        return _Refused(f"{name} needs its argument, as in {name}(z)")
    if name in _MEANT:
        return _Refused(f"unknown name {name!r}; {_MEANT[name]}")
    close = difflib.get_close_matches(name, [*CALLS, *PAIRS, "phi", *names], n=1)
    known = f"the variable is z; the functions are {', '.join([*names, 'sqrt', 'exp', 'log', 'sinh'])}, …"
    hint = f"did you mean {close[0]!r}?" if close else known
    return _Refused(f"unknown name {name!r}; {hint}")


def _parts(node: ast.expr, names: Iterable[str]) -> Parts:
    """Return the operation at the root of ``node``, and its operands."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name), arguments, []) if name in CALLS or name in PAIRS:
            if len(arguments) != (1 if name in CALLS else 2):
                raise _Refused(f"{name} takes {'one argument' if name in CALLS else 'two arguments'}")
            return CALLS.get(name) or PAIRS[name], arguments
        case ast.Name(name) | ast.Call(ast.Name(name)) if name not in CALLS or isinstance(node, ast.Name):
            raise _unknown(name, names)
    raise _Refused("only numbers, z, + - * / ** ^, comparisons and the usual functions are allowed")


def _uncancelled(node: ast.expr) -> Parts | None:
    """Return the operation and operands of 1 − exp(x), log(1 + x) and their like, or None for other nodes.

    The operation is a form that keeps its digits for a small x, and so spares these common formulas the cost
    of raised precision.
    """
    match node:
        case ast.BinOp(ast.Call(ast.Name(name), [x], []), ast.Sub(), ast.Constant(1)) if name in LESS_ONE:
            return LESS_ONE[name], [x]
        case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name(name), [_], [])) if name in LESS_ONE:
            return OPERATORS[ast.USub], [ast.BinOp(node.right, ast.Sub(), node.left)]
        case ast.Call(ast.Name("log"), [ast.BinOp(ast.Constant(1), ast.Sub(), x)], []):
            return log_of_one_plus(-1), [x]
        case ast.Call(
            ast.Name("log"),
            [ast.BinOp(ast.Constant(1), ast.Add(), x) | ast.BinOp(x, ast.Add(), ast.Constant(1))],
            [],
        ):
            return log_of_one_plus(1), [x]
    return None


def _phi(node: ast.expr, names: Iterable[str], depth: int) -> Parts | None:
    """Return the operation and the operand of phi(k, x), or None for other nodes."""
    match node:
        case ast.Call(ast.Name("phi"), [order, x], []):
            if (k := _build(order, names, depth + 1).number) is None or k not in range(HIGHEST + 1):
                raise _Refused(f"k in phi(k, x) must be a whole number from 0 to {HIGHEST}")
            return phi_of_order(int(k.real)), [x]
        case ast.Name("phi") | ast.Call(ast.Name("phi")):
            raise _Refused("phi takes two arguments, as in phi(2, -0.1*z)")
    return None


def _is_comparison(node: ast.expr) -> bool:
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Compare)


def _guarded(node: ast.expr) -> Parts | None:
    """Return the operation and operands of a product with comparisons among its factors, or else None.

    The product is 0 where a comparison fails, even if another factor has no value there, as in (z>0)/z at 0.
    """
    factors: list[ast.expr] = []
    divides: list[bool] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        factors, divides, node = [node.right, *factors], [isinstance(node.op, ast.Div), *divides], node.left
    factors, divides = [node, *factors], [False, *divides]
    guards = [k for k, factor in enumerate(factors) if _is_comparison(factor) and not divides[k]]
    return (guarded_product(divides, guards), factors) if len(factors) > 1 and guards else None


def _build(node: ast.expr, names: Iterable[str], depth: int) -> Node:
    """Return the tree for a node of Python's syntax, with a number at each part that does not depend on z."""
    if depth > DEEPEST:
        raise _Refused("it is nested too deeply")
    match node:
        case ast.Name("z"):
            return Node()
        case ast.Name(name) if name in _CONSTANTS:
            return Node(number=np.float64(_CONSTANTS[name]), name=name)
        case ast.Constant(int() | float() | complex() as value) if not isinstance(value, bool):
            built = Node(number=np.complex128(value) if isinstance(value, complex) else np.float64(value))
        case _:
            operation, operands = (
                _uncancelled(node) or _guarded(node) or _phi(node, names, depth) or _parts(node, names)
            )
            built = Node(operation, tuple([_build(operand, names, depth + 1) for operand in operands]))
            if built.varying:
                return built
            built = replace(built, number=built(None))
    if not np.isfinite(built.number):
        raise _Refused(f"the constant {ast.unparse(node)} overflows or is undefined")
    return built


def _compile(text: str, names: Iterable[str]) -> Node:
    try:
        if len(text) > LONGEST:
            raise _Refused(f"it is longer than {LONGEST} characters")
        if "#" in text:
            raise _Refused("# is not allowed")
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
            return _build(tree.body, names, 0)
    except _Refused as refusal:
        cause = str(refusal)
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        cause = 'it is neither a name nor an expression in z, such as "sqrt(z)*log(1+z)"'
    raise InputError(f"function {text[:80]!r}: {cause}")


def compile_expression(text: str, names: Iterable[str] = ()) -> Expression:
    """Return the function of z that ``text`` spells. ``names`` serve only to suggest corrections."""
    return Expression(_compile(text, names))


def constant(text: str) -> float:
    """Return the value of a real expression without z."""
    number = _compile(text, ()).number
    if number is None or np.iscomplexobj(number):
        raise InputError(f"{text.strip()!r} must be a real number")
    return float(number)
