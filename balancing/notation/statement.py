"""One problem, stated: its objective, its constraints with their labels, and the legend of its symbols."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.errors import DataError, listing, warn
from balancing.notation import binding, maths
from balancing.notation.expressions import Writer, relation
from balancing.notation.layout import Formulation, LegendEntry, Line, Statement
from balancing.notation.lettering import words
from balancing.notation.symbols import Symbol

KINDS = ("variable", "part", "data", "parameter", "size")  # the legend's order
MOST_LISTED = 4  # symbols in a line of the legend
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
        written = [(each, False) for each in problem.constraints]
        for index, (each, is_strict) in enumerate([*written, *_signs_and_bounds(problem)]):
            is_known = is_current and not is_strict
            state = binding.state(each, problem, entries.get(id(each), ())) if is_known else ""
            lines.append(Line("" if index else "subject to", writer.constraint(each), each.label or "", state))
    definitions = sorted(writer.definitions.items(), key=lambda each: not each[0].meaning)
    for index, (symbol, definition) in enumerate(definitions):
        lines.append(Line("" if index else "where", relation(symbol.written(), "=", definition)))
    return Statement("", "", _outcome(problem, is_current), tuple(lines), tuple(_legend(list(writer.symbols.used))))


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
    """Symbols that differ only in their subscripts, as the arms' do, share a line. So do unnamed parts."""
    groups: dict[Any, list[Symbol]] = {}
    for symbol in sorted(symbols, key=lambda each: KINDS.index(each.kind)):
        is_family = symbol.subscript and (symbol.meaning or symbol.kind == "size")
        key = (symbol.letter.text, symbol.meaning) if is_family else symbol
        groups.setdefault(symbol.shape if symbol.kind == "part" and not symbol.meaning else key, []).append(symbol)
    for group in groups.values():
        written = [each.written() for each in group]
        if len(group) > MOST_LISTED:
            written[2:-1] = [words("…")]
        contents = tuple(each.contents for each in group)
        if len(set(contents)) == 1:
            contents = contents[:1]
        yield LegendEntry(maths.joined(written, ", ", ", "), contents, group[0].meaning)
