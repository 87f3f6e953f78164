"""Turns rules into a kernel program with few multiplications and few passes over the data."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecstore.coding.field import Matrix
from ecstore.coding.kernel import MULTIPLY, Program, Step
from ecstore.coding.rules import Rule, Rules, slice_rules

_PRODUCTS = [row.tobytes() for row in MULTIPLY]
_RECENT = 4  # how many of a source's readers a rule may join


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

    columns: dict[int, int] = field(default_factory=dict)
    rules: Rules = field(default_factory=dict)

    def matrix(self) -> Matrix:
        width = len(self.columns)
        cells = bytearray(len(self.rules) * width)
        for row, rule in enumerate(self.rules.values()):
            for source, coefficient in zip(*rule, strict=True):
                cells[row * width + self.columns[source]] = coefficient
        return np.frombuffer(cells, np.uint8).reshape(len(self.rules), width)


def _group(rules: Rules) -> list[_Group]:
    """Each rule joins an earlier step that reads most of its sources, if it can run by then."""
    groups: list[_Group] = []
    readers: dict[int, list[int]] = {}
    ready: dict[int, int] = {}  # the first step that may read each computed symbol
    for target, rule in rules.items():
        earliest = max([ready.get(source, 0) for source in rule.sources], default=0)
        place, most = len(groups), (len(rule.sources) - 1) // 2
        # A step that reads most of the sources very likely reads one of these three.
        probes = rule.sources[:1] + rule.sources[len(rule.sources) // 2 :][:1] + rule.sources[-1:]
        for index in {i for source in probes for i in readers.get(source, ())[-_RECENT:]}:
            if index >= earliest:
                shared = len(groups[index].columns.keys() & rule.sources)
                if shared > most:
                    place, most = index, shared
        if place == len(groups):
            groups.append(_Group())
        columns = groups[place].columns
        for source in rule.sources:
            if source not in columns:
                columns[source] = len(columns)
                readers.setdefault(source, []).append(place)
        groups[place].rules[target] = rule
        ready[target] = place + 1
    return groups
