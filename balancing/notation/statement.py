"""One problem, stated: its objective, its constraints with their labels, and the legend of its symbols."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.errors import DataError
from balancing.notation import binding, maths
from balancing.notation.expressions import Writer, relation
from balancing.notation.layout import Entry, Formulation, Line, Statement
from balancing.notation.symbols import Symbol

KINDS = ("variable", "part", "data", "parameter", "size")  # the legend's order


def of_problem(problem: cp.Problem, names: Mapping[str, Any]) -> Formulation:
    named = []
    for label, value in names.items():
        try:
            is_kept = isinstance(value, cp.Expression) or sparse.issparse(value)
            named.append((str(label), value if is_kept else np.asarray(value, dtype=float)))
        except (TypeError, ValueError):
            raise DataError(
                f"names[{label!r}] must be an array of numbers or a CVXPY expression, not a {type(value).__name__}."
            ) from None
    return Formulation("", (stated(problem, named),))


def stated(
    problem: cp.Problem, named: Sequence[tuple[str, Any]], entries: Mapping[int, Sequence[Any]] = {}
) -> Statement:
    """`named` has arrays and expressions after their labels, and `entries` the names in a constraint, by its id."""
    writer, is_solved = Writer(problem, named), binding.is_solved(problem)
    sense = "minimise" if isinstance(problem.objective, cp.Minimize) else "maximise"
    with np.errstate(all="ignore"):
        lines = [Line(sense, writer.objective(problem.objective))]
        for place, each in enumerate([*problem.constraints, *_signs_and_bounds(problem)]):
            state = binding.state(each, problem, entries.get(id(each), ())) if is_solved else ""
            lines.append(Line("" if place else "subject to", writer.constraint(each), each.label or "", state))
    for place, (symbol, definition) in enumerate(
        sorted(writer.definitions.items(), key=lambda each: not each[0].meaning)
    ):
        lines.append(Line("" if place else "where", relation(symbol.written(), "=", definition)))
    outcome = f"Its status is {problem.status}." if problem.status else ""
    if is_solved:
        outcome = f"The optimal value is {maths.number(np.real(problem.value)).unbroken().text}."
    return Statement("", "", outcome, tuple(lines), tuple(_legend(list(writer.symbols.used))))


def _signs_and_bounds(problem: cp.Problem) -> Iterator[cp.Constraint]:
    """What `nonneg=True`, `bounds=` and the like ask of a variable. CVXPY takes `pos=True` to allow 0 as well."""
    for variable in problem.variables():
        attributes = variable.attributes
        if attributes["nonneg"] or attributes["pos"]:
            yield (variable >= 0).set_label("nonnegative")
        if attributes["nonpos"] or attributes["neg"]:
            yield (variable <= 0).set_label("nonpositive")
        low, high = (_finite(each) for each in attributes["bounds"] or (None, None))
        if low is not None:
            yield (variable >= low).set_label("lower bound")
        if high is not None:
            yield (variable <= high).set_label("upper bound")


def _finite(bound: Any) -> Any:
    return None if isinstance(bound, np.ndarray | float) and np.isinf(bound).all() else bound


def _legend(symbols: list[Symbol]) -> Iterator[Entry]:
    """Symbols that differ only in their subscripts, as the arms' do, share a line. So do unnamed parts."""
    groups: dict[Any, list[Symbol]] = {}
    for symbol in sorted(symbols, key=lambda each: KINDS.index(each.kind)):
        is_family = symbol.mark and (symbol.meaning or symbol.kind == "size")
        key = (symbol.letter.text, symbol.meaning) if is_family else symbol
        groups.setdefault(symbol.shape if symbol.kind == "part" and not symbol.meaning else key, []).append(symbol)
    for group in groups.values():
        extents = [each.extent for each in group]
        extent = extents[0] if len(set(extents)) == 1 else "; ".join(extents).replace("; = ", ", ")
        yield Entry(maths.joined((each.written() for each in group), ", ", ", "), extent, group[0].meaning)
