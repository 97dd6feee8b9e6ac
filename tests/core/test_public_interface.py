"""Everything that a user can reach is documented, and ``help`` and editors show the options."""

import dataclasses
import enum
import inspect
import pydoc
import re
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import pytest

import gmfdist
from gmfdist.options import Keywords, Options
from tests.launch import python

OPTIONS = {option.name: option for option in dataclasses.fields(Options)}
EXPORTED = {name: getattr(gmfdist, name) for name in dir(gmfdist)} | {
    f"bounds.{name}": getattr(gmfdist.bounds, name) for name in gmfdist.bounds.__all__
}
CLASSES = {name: thing for name, thing in EXPORTED.items() if inspect.isclass(thing)}
MEMBERS = {
    f"{owner}.{name}": member
    for owner, cls in CLASSES.items()
    for name, member in vars(cls).items()
    if not name.startswith("_") or name.endswith("matmul__")
}
CALLABLES = {name: thing for name, thing in (EXPORTED | MEMBERS).items() if inspect.isfunction(thing)} | {
    name: CLASSES[name] for name in ("MatrixFunction", "ConvergenceError")
}

A, b = np.diag([1.0, 2, 3]), np.ones(3)
ARGUMENTS = {
    "apply": (A, "sqrt", b),
    "MatrixFunction": (A, "sqrt"),
    "bilinear": (A, "sqrt", b, b),
    "trace": (A, "sqrt"),
    "diagonal": (A, "sqrt"),
    "network": (A,),
    "regularize": (A, b, 0.1),
    "decompose": (A, b, 2),
    "factors": (A, "soft(0.5)"),
}
OF_FACTORS = "tol", "atol", "transpose", "rank_tol", "time_limit", "memory", "engine"
REFUSED = {
    "network": {"transpose": True, "eigen": True},
    "regularize": {"transpose": True, "eigen": True},
    "decompose": {"tol": 0.1, "atol": 0.1, "max_steps": 9, "time_limit": 9, "checkpoint": "a", "eigen": True},
    "factors": dict.fromkeys(OPTIONS.keys() - set(OF_FACTORS), 1),
}


def section(thing, title):
    """Return the names that a section of a NumPy-style docstring describes."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    headings = re.findall(r"^(\S.*)\n    \S", found[1], re.M) if found else []
    return {name.lstrip("*") for heading in headings for name in heading.split(" : ")[0].split(", ")}


def fields_of(cls):
    if issubclass(cls, enum.Enum):
        return set(cls.__members__)
    return {name for name in inspect.get_annotations(cls) if not name.startswith("_")}


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_describes_each_parameter_and_the_value(name):
    thing = CALLABLES[name]
    signature = inspect.signature(thing)
    assert thing.__doc__
    assert section(thing, "Parameters") == signature.parameters.keys() - {"self"}
    assert bool(section(thing, "Returns")) == (signature.return_annotation != "None")


@pytest.mark.parametrize("name", [name for name, cls in CLASSES.items() if fields_of(cls)])
def test_a_result_type_describes_each_field_and_is_in_the_manual(name):
    assert section(CLASSES[name], "Attributes") == fields_of(CLASSES[name])
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")


def test_every_class_and_property_has_a_docstring():
    properties = {name: member for name, member in MEMBERS.items() if isinstance(member, property)}
    assert [name for name, thing in (CLASSES | properties).items() if not thing.__doc__] == []


def test_every_type_that_is_returned_is_exported():
    def classes_in(hint):
        return {hint} if isinstance(hint, type) else set().union(*map(classes_in, get_args(hint)))

    functions = [member.fget for member in MEMBERS.values() if isinstance(member, property)]
    hints = [get_type_hints(each).get("return") for each in (*functions, *CALLABLES.values())]
    hints += [
        hint for cls in CLASSES.values() for name, hint in get_type_hints(cls).items() if name != "comm"
    ]
    own = {cls for hint in hints for cls in classes_in(hint) if cls.__module__.startswith("gmfdist")}
    assert gmfdist.Place in own and own <= set(CLASSES.values())


def test_the_typed_keywords_are_the_options():
    hints = get_type_hints(Keywords)
    assert hints.keys() == OPTIONS.keys() and not Keywords.__required_keys__
    declared = get_type_hints(Options)
    for name, option in OPTIONS.items():
        kinds, metavar = get_args(hints[name]), option.metadata["metavar"]
        choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
        assert choices == (metavar.strip("{}").split(",") if metavar.startswith("{") else []), name
        assert type(None) in kinds, name
        if (own := (get_args(declared[name]) or [declared[name]])[0]) in (bool, int, float):
            assert own in kinds or (own is int and float in kinds), name


def test_every_function_with_options_is_checked():
    found = {name for name, thing in CALLABLES.items() if "options" in inspect.signature(thing).parameters}
    assert found == ARGUMENTS.keys()


@pytest.mark.parametrize("name", ARGUMENTS)
def test_help_and_editors_show_the_options_that_a_function_takes(name):
    thing = EXPORTED[name]
    taken = OPTIONS.keys() - REFUSED.get(name, {}).keys()
    as_keywords = taken - inspect.signature(thing).parameters.keys()
    (typed,) = get_args(get_type_hints(thing.__init__ if inspect.isclass(thing) else thing)["options"])
    assert typed.__annotations__.keys() == section(thing, "Other Parameters") == as_keywords
    text = pydoc.render_doc(thing, renderer=pydoc.plaintext)
    for option in taken:
        assert re.search(rf"^[ |]+{option} : .*default", text, re.M), option


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_function_takes_the_listed_options_and_no_others(name):
    thing = EXPORTED[name]
    thing(*ARGUMENTS[name], **dict.fromkeys(section(thing, "Other Parameters")))
    for option, value in REFUSED.get(name, {}).items():
        with pytest.raises(gmfdist.InputError, match=option):
            thing(*ARGUMENTS[name], **{option: value})


def test_the_import_is_cheap_and_needs_no_docstrings():
    program = """
import sys, gmfdist
if "numpy" in sys.modules:
    sys.exit("importing gmfdist loaded NumPy")
from gmfdist import *
print(apply.__doc__, round(apply([[4.0]], "sqrt", [1.0]).y[0]))
"""
    done = python("-OO", "-c", program)
    assert done.stdout.split() == ["None", "2"], done.stderr
