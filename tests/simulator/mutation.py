"""Takes a safety rule out of the store, by editing a function's source for one test.

An edit whose text is no longer there fails the test, and so does any failure but a `Violation`.
"""

import inspect
import textwrap
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from typing import NamedTuple


class Rule(NamedTuple):
    scenario: Callable[[], None]
    harm: str
    """What the scenario's failure says once the rule is gone."""
    edits: tuple


class Rules(dict):
    def add(self, name, scenario, harm, *edits):
        """Each edit is a function, some text of it, and the text to put in its place."""
        self[name] = Rule(scenario, harm, edits)

    @contextmanager
    def without(self, name):
        with ExitStack() as undo:
            for function, old, new in self[name].edits:
                source = inspect.getsource(function)
                if source.count(old) != 1:
                    raise LookupError(f"{function.__qualname__} no longer has one {old!r}")
                made = {}
                exec(textwrap.dedent(source.replace(old, new)), dict(function.__globals__), made)
                undo.callback(setattr, function, "__code__", function.__code__)
                function.__code__ = made[function.__name__].__code__
            yield
