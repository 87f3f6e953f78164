"""Turns rules into a kernel program with few multiplications and few passes over the data."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecstore.coding.field import Matrix
from ecstore.coding.kernel import MULTIPLY, Program, Step
from ecstore.coding.rules import Rule, Rules, slice_rules

_PRODUCTS = [row.tobytes() for row in MULTIPLY]


def compile_rules(
    rules: Mapping[int, Rule], inputs: Sequence[int], outputs: Sequence[int]
) -> Program:
    """A program from the input symbols to the outputs. An output that is an input is copied."""
    rows = {symbol: row for row, symbol in enumerate(inputs)}
    steps = []
    for row, symbol in enumerate(outputs, len(inputs)):
        if symbol in rows:
            steps.append(Step((rows[symbol],), (row,), np.ones((1, 1), np.uint8)))
        else:
            rows[symbol] = row
    scratch = len(inputs) + len(outputs)
    for group in _group(_inline(slice_rules(rules, outputs)[0], set(outputs))):
        for target in group.rules:
            if target not in rows:
                rows[target], scratch = scratch, scratch + 1
        sources = tuple(rows[source] for source in group.columns)
        steps.append(Step(sources, tuple(rows[target] for target in group.rules), group.matrix()))
    return Program(steps, len(inputs), len(outputs))


def run_rules(
    rules: Mapping[int, Rule], inputs: Iterable[int], values: Matrix, outputs: Iterable[int]
) -> Matrix:
    """The outputs' values, a row each, from a row of values for each input."""
    wanted = list(outputs)
    result = np.empty((len(wanted), values.shape[1]), np.uint8)
    if result.size:
        program = compile_rules(rules, list(inputs), wanted)
        program.run([np.ascontiguousarray(values).ravel()], [result.ravel()], values.shape[1])
    return result


def _inline(rules: Rules, outputs: set[int]) -> Rules:
    """Drop the scratch symbols that cost a pass and save no arithmetic."""
    uses = Counter(source for rule in rules.values() for source in rule.sources)
    dropped: Rules = {}
    kept: Rules = {}
    for target, rule in rules.items():
        if any(source in dropped for source in rule.sources):
            rule = _substitute(rule, dropped)
        if target not in outputs and (len(rule.sources) <= 1 or uses[target] == 1):
            dropped[target] = rule
        else:
            kept[target] = rule
    return kept


def _substitute(rule: Rule, dropped: Rules) -> Rule:
    terms: dict[int, int] = {}
    for source, coefficient in zip(*rule, strict=True):
        sources, factors = dropped.get(source) or ((source,), b"\x01")
        for inner, product in zip(sources, factors.translate(_PRODUCTS[coefficient]), strict=True):
            terms[inner] = terms.get(inner, 0) ^ product
    sources = tuple(source for source, coefficient in terms.items() if coefficient)
    return Rule(sources, bytes(terms[source] for source in sources))


@dataclass
class _Group:
    """Rules that run as one step, which reads each source once for them all."""

    columns: dict[int, int]
    rules: Rules = field(default_factory=dict)

    def matrix(self) -> Matrix:
        width = len(self.columns)
        cells = bytearray(len(self.rules) * width)
        for row, rule in enumerate(self.rules.values()):
            for source, coefficient in zip(*rule, strict=True):
                cells[row * width + self.columns[source]] = coefficient
        return np.frombuffer(cells, np.uint8).reshape(len(self.rules), width)


def _group(rules: Rules) -> list[_Group]:
    """One step for each set of sources, at the place of its first rule."""
    groups: dict[frozenset[int], _Group] = {}
    for target, rule in rules.items():
        key = frozenset(rule.sources)
        if key not in groups:
            groups[key] = _Group({source: column for column, source in enumerate(rule.sources)})
        groups[key].rules[target] = rule
    return list(groups.values())
