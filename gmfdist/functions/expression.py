"""Expressions in z. Python's parser reads the text; only the arithmetic listed here is ever carried out."""

from __future__ import annotations

import ast
import difflib
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gmfdist.errors import InputError

Formula = Callable[[Any], Any]

LONGEST = 2000
"""The most characters in an expression."""
DEEPEST = 200
"""The most levels of nesting in an expression."""


def _erf(z: Any) -> Any:
    from scipy.special import erf

    return erf(z)


CALLS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "abs", "sign")
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: getattr(np, "arc" + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "erf": _erf,
}
_PAIRS: dict[str, Callable[..., Any]] = {
    "min": np.minimum,
    "max": np.maximum,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "pow": np.power,
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_MEANT = {
    **dict.fromkeys("ij", "the imaginary unit is written 1j"),
    **{f"{name}m": f"write {name}, with --eigen" for name in ("exp", "log", "sqrt", "sin", "cos")},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: lambda a, b: np.less(a, b) * 1.0,
    ast.LtE: lambda a, b: np.less_equal(a, b) * 1.0,
    ast.Gt: lambda a, b: np.greater(a, b) * 1.0,
    ast.GtE: lambda a, b: np.greater_equal(a, b) * 1.0,
}


class _Refused(Exception):
    pass


def _unknown(name: str, names: Iterable[str]) -> _Refused:
    """Return the error for a name that cannot be used here, with a hint at what was meant."""
    if name in names:
        return _Refused(f"{name} can only stand alone, not inside an expression")
    if name in CALLS or name in _PAIRS:
        return _Refused(f"{name} needs its argument, as in {name}(z)")
    if name in _MEANT:
        return _Refused(f"unknown name {name!r}; {_MEANT[name]}")
    close = difflib.get_close_matches(name, [*CALLS, *_PAIRS, *names], n=1)
    known = f"the variable is z; the functions are {', '.join([*names, 'sqrt', 'exp', 'log', 'sinh'])}, …"
    hint = f"did you mean {close[0]!r}?" if close else known
    return _Refused(f"unknown name {name!r}; {hint}")


def _parts(node: ast.expr, names: Iterable[str]) -> tuple[Callable[..., Any], list[ast.expr]]:
    """Return the operation at the root of ``node``, and its operands."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name), arguments, []) if name in CALLS or name in _PAIRS:
            if len(arguments) != (1 if name in CALLS else 2):
                raise _Refused(f"{name} takes {'one argument' if name in CALLS else 'two arguments'}")
            return CALLS.get(name) or _PAIRS[name], arguments
        case ast.Name(name) | ast.Call(ast.Name(name)) if name not in CALLS or isinstance(node, ast.Name):
            raise _unknown(name, names)
    raise _Refused("only numbers, z, + - * / ** ^, comparisons and the usual functions are allowed")


_LESS_ONE: dict[str, Formula] = {
    "exp": np.expm1,
    "cos": lambda z: -2 * np.sin(z / 2) ** 2,
    "cosh": lambda z: 2 * np.sinh(z / 2) ** 2,
}


def _uncancelled(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]] | None:
    """Return the operation and operands of 1 − exp(x), log(1 + x) and their like, or None for other nodes.

    The operation is a form that keeps its digits for a small x.
    Adding 0 does to a signed zero what adding 1 would, and so keeps the branch of a complex logarithm.
    """
    match node:
        case ast.BinOp(ast.Call(ast.Name(name), [x], []), ast.Sub(), ast.Constant(1)) if name in _LESS_ONE:
            return _LESS_ONE[name], [x]
        case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name(name), [x], [])) if name in _LESS_ONE:
            return lambda z: -_LESS_ONE[name](z), [x]
        case ast.Call(ast.Name("log"), [ast.BinOp(ast.Constant(1), ast.Sub(), x)], []):
            return lambda z: np.log1p(0.0 - z), [x]
        case ast.Call(
            ast.Name("log"),
            [ast.BinOp(ast.Constant(1), ast.Add(), x) | ast.BinOp(x, ast.Add(), ast.Constant(1))],
            [],
        ):
            return lambda z: np.log1p(0.0 + z), [x]
    return None


def _is_comparison(node: ast.expr) -> bool:
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Compare)


def _guarded(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]] | None:
    """Return the operation and operands of a product with comparisons among its factors, or else None.

    The product is 0 where a comparison fails, even if another factor has no value there, as in (z>0)/z at 0.
    """
    factors: list[ast.expr] = []
    operations: list[Callable[..., Any]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        factors, operations, node = (
            [node.right, *factors],
            [_OPERATORS[type(node.op)], *operations],
            node.left,
        )
    factors, operations = [node, *factors], [np.multiply, *operations]
    guards = [
        k for k, factor in enumerate(factors) if _is_comparison(factor) and operations[k] is np.multiply
    ]
    if len(factors) < 2 or not guards:
        return None

    def product(*values: Any) -> Any:
        result: Any = 1.0
        for operation, value in zip(operations, values, strict=True):
            result = operation(result, value)
        for k in guards:
            result = np.where(values[k], result, 0.0)[()]
        return result

    return product, factors


def _build(node: ast.expr, names: Iterable[str], depth: int) -> Formula | np.number:
    """Compile a node to a function of z, or to a number if it does not depend on z."""
    if depth > DEEPEST:
        raise _Refused("it is nested too deeply")
    match node:
        case ast.Name("z"):
            return lambda z: z
        case ast.Name(name) if name in _CONSTANTS:
            return np.float64(_CONSTANTS[name])
        case ast.Constant(int() | float() | complex() as value) if not isinstance(value, bool):
            number: Any = np.complex128(value) if isinstance(value, complex) else np.float64(value)
        case _:
            operation, operands = _uncancelled(node) or _guarded(node) or _parts(node, names)
            built = [_build(operand, names, depth + 1) for operand in operands]
            if any(callable(part) for part in built):
                return lambda z: operation(*(part(z) if callable(part) else part for part in built))
            number = operation(*built)
    if not np.isfinite(number):
        raise _Refused(f"the constant {ast.unparse(node)} overflows or is undefined")
    return number


def _compile(text: str, names: Iterable[str]) -> Formula | np.number:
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


def compile_expression(text: str, names: Iterable[str] = ()) -> Formula:
    """Return the function of z that ``text`` spells. ``names`` serve only to suggest corrections."""
    built = _compile(text, names)
    return built if callable(built) else lambda z: built


def constant(text: str) -> float:
    """Return the value of a real expression without z."""
    built = _compile(text, ())
    if callable(built) or np.iscomplexobj(built):
        raise InputError(f"{text.strip()!r} must be a real number")
    return float(built)
