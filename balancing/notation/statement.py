"""One problem, stated: its objective, its constraints with their labels, and the legend of its symbols."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.errors import DataError, listing, warn
from balancing.notation import binding, maths
from balancing.notation.expressions import Writer, relation
from balancing.notation.layout import Formulation, LegendEntry, Line, Statement
from balancing.notation.lettering import words
from balancing.notation.symbols import MOST_SHOWN, Symbol, abridged

KINDS = ("variable", "part", "data", "parameter", "size")  # the legend's order
SIGNS = {  # by a variable's attribute
    "nonneg": (lambda x: x >= 0, "nonnegative"),
    "nonpos": (lambda x: x <= 0, "nonpositive"),
    "pos": (lambda x: x >= 0, "declared positive"),
    "neg": (lambda x: x <= 0, "declared negative"),
    "PSD": (lambda x: x >> 0, "positive semidefinite"),
    "NSD": (lambda x: x << 0, "negative semidefinite"),
}
STRICT = ("pos", "neg")  # whether these allow 0 depends on how the problem is solved


def of_problem(problem: cp.Problem, names: Mapping[str, Any]) -> Formulation:
    named = []
    for label, given in names.items():
        value = given if isinstance(given, cp.Expression) or sparse.issparse(given) else np.asarray(given)
        if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
            raise DataError(
                f"names[{label!r}] must be an array of numbers or a CVXPY expression, not a {type(given).__name__}."
            )
        named.append((str(label), value))
    writer = Writer([problem], named)
    statement = stated(problem, writer)
    used = {symbol.label for symbol in writer.symbols.used}
    unused = [label for label, _ in named if label not in used]
    if unused:
        warn(f"The names {listing(unused)} match nothing in the problem, or only what an earlier name matches too.")
    return Formulation("", (statement,))


def stated(problem: cp.Problem, writer: Writer, entries: Mapping[int, Sequence[Any]] = {}) -> Statement:
    """`entries` has the names of a constraint's entries, by the constraint's id."""
    with np.errstate(all="ignore"):
        is_current = binding.is_solved(problem) and binding.is_current(problem)
        sense = "minimise" if isinstance(problem.objective, cp.Minimize) else "maximise"
        lines = [Line(sense, writer.objective(problem.objective))]
        written = [(group, False) for group in _loops(problem.constraints, writer)]
        written += [([each], is_strict) for each, is_strict in _signs_and_bounds(problem)]
        for index, (group, is_strict) in enumerate(written):
            is_known = is_current and not is_strict
            states = [binding.state(each, problem, entries.get(id(each), ())) if is_known else "" for each in group]
            formula = writer.loop(group) if len(group) > 1 else writer.constraint(group[0])
            labels = abridged(list(dict.fromkeys(each.label for each in group if each.label)))
            state = _state(states, writer.symbols.indices[-1])
            lines.append(Line("" if index else "subject to", formula, ", ".join(labels), state))
    definitions = sorted(writer.definitions.items(), key=lambda each: not each[0].meaning)
    for index, (symbol, definition) in enumerate(definitions):
        lines.append(Line("" if index else "where", relation(symbol.written(), "=", definition)))
    return Statement("", "", _outcome(problem, is_current), tuple(lines), tuple(_legend(list(writer.symbols.used))))


def _loops(constraints: list[cp.Constraint], writer: Writer) -> Iterable[list[cp.Constraint]]:
    """The constraints in groups: many of one form, or else one alone."""
    forms = list(map(writer.form, constraints))
    counts, groups = Counter(forms), dict[Hashable, list[cp.Constraint]]()
    for place, form in enumerate(forms):
        groups.setdefault(form if counts[form] > MOST_SHOWN else place, []).append(constraints[place])
    return groups.values()


def _state(states: list[str], index: str) -> str:
    """The state of a group of constraints."""
    if len(set(states)) == 1:
        return states[0]
    return f"binds for {index} = {listing(k for k, each in enumerate(states, start=1) if each != 'slack')}"


def _outcome(problem: cp.Problem, is_current: bool) -> str:
    if not binding.is_solved(problem):
        return f"Its status is {problem.status}." if problem.status else ""
    if not is_current:
        return "Its variables or parameters have changed since it was solved."
    outcome = f"The optimal value is {maths.number(np.real(problem.value)).unbroken().text}."
    if problem.is_mixed_integer():
        outcome += " With integer variables, even a slack constraint may shape the solution."
    return outcome


def _signs_and_bounds(problem: cp.Problem) -> Iterator[tuple[cp.Constraint, bool]]:
    """What `nonneg=True`, `bounds=` and the like ask of a variable, and whether that is `STRICT`."""
    for variable in problem.variables():
        attributes = variable.attributes
        for name, (sign, label) in SIGNS.items():
            if attributes[name]:
                yield sign(variable).set_label(label), name in STRICT
        low, high = (_finite(each) for each in attributes["bounds"] or (None, None))
        if low is not None:
            yield (variable >= low).set_label("lower bound"), False
        if high is not None:
            yield (variable <= high).set_label("upper bound"), False


def _finite(bound: Any) -> Any:
    return None if isinstance(bound, np.ndarray | float) and np.isinf(bound).all() else bound


def _legend(symbols: list[Symbol]) -> Iterator[LegendEntry]:
    """Symbols of one meaning, such as the arms' weights, share a line. So do unnamed ones of a size."""
    groups: dict[Any, list[Symbol]] = {}
    for symbol in sorted(symbols, key=lambda each: KINDS.index(each.kind)):
        key: Hashable = symbol
        if symbol.meaning or (symbol.kind == "size" and symbol.subscript):
            key = symbol.kind, symbol.meaning, len(symbol.shape)
        elif symbol.kind == "part" or (symbol.kind == "data" and not symbol.label):
            key = symbol.kind, symbol.contents
        groups.setdefault(key, []).append(symbol)
    for group in groups.values():
        written = abridged([each.written() for each in group], words("…"))
        contents = tuple(each.contents for each in group)
        if len(set(contents)) == 1:
            contents = contents[:1]
        yield LegendEntry(maths.joined(written, ", ", ", "), contents, group[0].meaning)
