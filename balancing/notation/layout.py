"""Stated problems on the page: as text, and as LaTeX."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from balancing.notation import maths
from balancing.notation.lettering import words
from balancing.notation.maths import Math
from balancing.notation.symbols import Contents

PAGE, FORMULA = 76, 56  # the characters in a line of prose, and in a line of a formula
BLANK = Math("", "")
Row = Sequence[Math]


class Line(NamedTuple):
    """An objective, a constraint or a definition. `lead` is the word before it, and `state` says whether it binds."""

    lead: str
    formula: Math
    label: str = ""
    state: str = ""


class LegendEntry(NamedTuple):
    """A line of the legend. It may list several symbols, with their `contents` once for all or else one by one."""

    symbol: Math
    contents: tuple[Contents, ...]
    meaning: str

    @property
    def extent(self) -> str:
        """Such as "= 3, 4" or "5 × 1; 6 × 1"."""
        first, *others = self.contents
        return first.text + "".join(f"; {each.text}" if each.shape else f", {each.values}" for each in others)

    @property
    def phrase(self) -> str:
        """Such as "n = 3" or "w of size 5 × 1"."""
        joint = " of size " if self.contents[0].shape else " "
        return self.symbol.text + joint + self.extent


@dataclass(frozen=True)
class Statement:
    """One problem. `name` is its key in a fit, as typed, and `role` says what it does there. A bare one has neither."""

    name: str
    role: str
    outcome: str
    lines: tuple[Line, ...]
    legend: tuple[LegendEntry, ...]

    @property
    def title(self) -> str:
        if not self.name:
            return ""
        return f"Problem {self.name} ({self.role})" if self.role else f"Problem {self.name}"

    @property
    def form(self) -> tuple[object, ...]:
        """What the problems of two arms share, if only their data differs."""
        return *((line.formula, line.label) for line in self.lines), *(entry.symbol for entry in self.legend)


@dataclass(frozen=True, repr=False)
class Formulation:
    """Problems in mathematical notation. Made by `formulation` and `Fit.formulation`.

    Print it for text, call `latex()` for a paper, or leave it as the last line of a notebook's cell to see it typeset.
    """

    title: str
    statements: tuple[Statement, ...]
    note: str = ""

    def __repr__(self) -> str:
        return "\n\n".join("\n".join(line for table in block for line in _text(table)) for block in self._blocks())

    def latex(self, *, bare: bool = False) -> str:
        r"""One `aligned` environment, to put between `\[` and `\]`. It needs only the package amsmath.

        Args:
            bare: Give only the formulas, without the headings, the labels, what binds and the legend.
        """
        blocks = self._formulas() if bare else self._blocks()
        written = (" \\\\\n".join(f"& {_latex(table)}" for table in block) for block in blocks)
        return "\\begin{aligned}\n" + " \\\\[1ex]\n".join(written) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def _formulas(self) -> Iterator[list[list[Row]]]:
        for statement in {statement.form: statement for statement in self.statements}.values():
            yield [[row[:2] for line in statement.lines for row in _rows(Line(line.lead, line.formula))]]

    def _blocks(self) -> Iterator[list[list[Row]]]:
        """A block is some tables, with a space after the last. A table of one column is prose."""
        if self.title:
            yield [_prose(self.title)]
        first_of: dict[tuple[object, ...], Statement] = {}
        for statement in self.statements:
            first = first_of.setdefault(statement.form, statement)
            if first is not statement:
                yield [_prose(_in_brief(statement, first))]
                continue
            heading = " ".join(filter(None, [statement.title and f"{statement.title}.", statement.outcome]))
            formulas = [row for line in statement.lines for row in _rows(line)]
            yield [_prose(heading), formulas] if heading else [formulas]
            if statement.legend:
                yield [[row for entry in statement.legend for row in _legend_rows(entry)]]
        if self.note:
            yield [_prose(self.note)]


def _in_brief(statement: Statement, first: Statement) -> str:
    """A problem that has the form of an earlier one, by what differs."""
    changed = [entry for entry in statement.legend if entry not in first.legend]
    with_values = [entry for entry in changed if any(each.values for each in entry.contents)]
    data = "; ".join(entry.phrase for entry in with_values or changed[:1])
    constraints = (line for line in statement.lines if line.state)
    states = ", ".join(f"{line.label or f'number {k}'} ({line.state})" for k, line in enumerate(constraints, start=1))
    same = f"{statement.title} has the form of problem {first.name}"
    opening = f"{same}, with {data}." if data else f"{same}."
    parts = [opening, statement.outcome, f"Constraints: {states}." if states else ""]
    return " ".join(filter(None, parts))


def _wrapped(text: str, width: int) -> list[Math]:
    return [words(line) for line in textwrap.wrap(words(text).text, width, break_on_hyphens=False)]


def _prose(text: str) -> list[Row]:
    return [[line] for line in _wrapped(text, PAGE)]


def _side_by_side(*columns: Sequence[Math]) -> list[Row]:
    height = max(map(len, columns))
    return [[column[row] if row < len(column) else BLANK for column in columns] for row in range(height)]


def _rows(line: Line) -> list[Row]:
    first, *others = maths.lines(line.formula, FORMULA)
    formula = [first, *(Math(f"  {each.text}", rf"\quad {{}} {each.latex}") for each in others)]
    return _side_by_side([words(line.lead)], formula, _wrapped(line.label, 24), _wrapped(line.state, 30))


def _legend_rows(entry: LegendEntry) -> list[Row]:
    return _side_by_side([entry.symbol], _wrapped(entry.extent, 36), _wrapped(entry.meaning, 44))


def _text(table: list[Row]) -> Iterator[str]:
    """A cell that ends its row may run over the columns after it, so that a long objective moves no label."""
    rows = [[cell.text for cell in row] for row in table]
    counted = [[text if any(row[index + 1 :]) else "" for index, text in enumerate(row)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*counted, strict=True)]
    for row in rows:
        cells = (text.ljust(width) for text, width in zip(row, widths, strict=True) if text or width)
        indent = "  " if len(row) > 1 else ""
        yield (indent + "  ".join(cells)).rstrip()


def _latex(table: list[Row]) -> str:
    rows = " \\\\[0.3ex]\n".join(" & ".join(cell.latex for cell in row).rstrip("& ") for row in table)
    return f"\\begin{{array}}{{{'l' * len(table[0])}}}\n{rows}\n\\end{{array}}"
