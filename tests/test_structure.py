"""The modules of gmfdist import each other without a cycle, and each class has a name of its own."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "gmfdist").rglob("*.py"))
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in PATHS.items()}


def imported(tree, package):
    """Return the modules of gmfdist that a source imports, in functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            source = ".".join(above + ([node.module] if node.module else []))
            names = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in PATHS else source for name in names}
    return found & PATHS.keys()


def import_graph():
    return {
        module: imported(tree, ".".join(PATHS[module].parent.relative_to(ROOT).parts)) - {module}
        for module, tree in TREES.items()
    }


@pytest.mark.parametrize(
    "source",
    [
        "import gmfdist.result",
        "from gmfdist import result",
        "from ..result import Result",
        "def f():\n    from gmfdist.result import Result",
        "if TYPE_CHECKING:\n    from gmfdist.result import Result",
    ],
)
def test_every_kind_of_import_is_seen(source):
    assert imported(ast.parse(source), "gmfdist.display") == {"gmfdist.result"}


def test_no_import_cycle():
    try:
        TopologicalSorter(import_graph()).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)


def test_no_class_name_is_defined_twice():
    places = defaultdict(list)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(module)
    repeated = {name: modules for name, modules in places.items() if len(modules) > 1}
    assert repeated == {}
