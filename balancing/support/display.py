"""One summary, for terminals and for notebooks."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

# The classes keep MathJax from reading labels with dollar signs as formulas.
TABLE_TAG = '<table class="tex2jax_ignore mathjax_ignore">'


@dataclass(frozen=True)
class Summary:
    """Named lines, and perhaps a table below them. Its first row is its heading, and its first column has names."""

    title: str
    lines: list[tuple[str, str]]
    table: Sequence[tuple[str, ...]] = ()

    def text(self) -> str:
        width = max(len(name) for name, _ in self.lines)
        lines = [self.title, *(f"  {name:<{width}}  {value}" for name, value in self.lines)]
        if self.table:
            lines.append("")
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        for name, *cells in self.table:
            lines.append("  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        rows = "".join(_row(line, "td", "left") for line in self.lines)
        table = "".join(_row(row, "td" if index else "th", "right") for index, row in enumerate(self.table))
        below = f"{TABLE_TAG}{table}</table>" if table else ""
        return f"{TABLE_TAG}<caption>{escape(self.title)}</caption>{rows}</table>{below}"


def _row(cells: Sequence[str], tag: str, side: str) -> str:
    cell = '<{0} style="text-align: {1}">{2}</{0}>'.format
    name, *values = map(escape, cells)
    return f"<tr>{cell('th', 'left', name)}{''.join(cell(tag, side, value) for value in values)}</tr>"


class Summarised:
    """Shows as its summary, in a terminal and in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def numbered(names: list[str]) -> list[str]:
    """The names, with its position added to each one that repeats an earlier one."""
    return [f"{name} #{index + 1}" if name in names[:index] else name for index, name in enumerate(names)]
