"""Every event that the source can record has a sentence, and every sentence has an event."""

import ast
from pathlib import Path

import gmfdist
from gmfdist.reporting.plan import SENTENCES

PACKAGE = Path(gmfdist.__file__).parent


def texts(node):
    return {
        each.value
        for each in ast.walk(node)
        if isinstance(each, ast.Constant) and isinstance(each.value, str)
    }


def test_the_events_and_the_sentences_match():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py") if path.parent.name != "reporting"]
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    named = [call.args[0] for call in calls if ast.unparse(call.func).endswith(("event", ".note"))]
    recorded = {name.value for name in named if isinstance(name, ast.Constant)}
    assert len(recorded) > 40
    assert recorded <= SENTENCES.keys()
    assert SENTENCES.keys() <= set().union(*map(texts, trees))
