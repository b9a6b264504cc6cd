"""One table of text, written for a terminal, Markdown, HTML or LaTeX. Whatever its cells hold stays text."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from textwrap import fill

from balancing.support.display import TABLE_TAG

MARKDOWN = {each: f"\\{each}" for each in "\\`*_[]|"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
MARKDOWN |= {each: f"&#{ord(each)};" for each in "$~"}  # not every dialect takes a backslash before these
LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {each: f"{{{each}}}" for each in "[]*"}  # `\\` would take them
LATEX |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # Signs that labels often hold, and that pdfLaTeX does not know.
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}


@dataclass(frozen=True, repr=False)
class Report:
    """A paper's table of balance. Made by `Fit.report`.

    Attributes:
        stages: The headings over the columns before weighting, and over those after.
        header: Each column's heading.
        rows: The cells, as text. The first two rows have the sizes.
        notes: The sentences under the table.
    """

    stages: tuple[str, ...]
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]

    def to_markdown(self) -> str:
        """A pipe table, and then its notes."""
        stages = ["", *(stage.split()[0] + ": " for stage in self.stages for _ in range(self._span))]
        header = [stage + name for stage, name in zip(stages, self.header, strict=True)]
        first, *others = (f"| {' | '.join(map(_markdown, row))} |" for row in (header, *self.rows))
        rule = "|:---|" + "---:|" * (len(header) - 1)
        return "\n".join([first, rule, *others, "", _markdown(" ".join(self.notes)), ""])

    def to_html(self) -> str:
        """One `<table>`, with its notes in the footer."""

        def cell(tag: str, text: str, side: str, more: str = "") -> str:
            return f'<{tag}{more} style="text-align: {side}">{html.escape(text)}</{tag}>'

        def line(tag: str, row: Sequence[str]) -> str:
            return f"<tr>{cell('th', row[0], 'left')}{''.join(cell(tag, text, 'right') for text in row[1:])}</tr>"

        stages = "".join(cell("th", stage, "center", f' colspan="{self._span}"') for stage in self.stages)
        notes = cell("td", " ".join(self.notes), "left", f' colspan="{len(self.header)}"')
        lines = [TABLE_TAG, "<thead>", f"<tr><th></th>{stages}</tr>"]
        lines += [line("th", self.header), "</thead>", "<tbody>", *(line("td", row) for row in self.rows), "</tbody>"]
        return "\n".join([*lines, f"<tfoot><tr>{notes}</tr></tfoot>", "</table>", ""])

    def to_latex(self) -> str:
        """A `tabular` and its notes, to put in a `table`. It needs no package."""

        def line(row: Sequence[str], figure: Callable[[str], str] = _latex) -> str:
            return " & ".join([_latex(row[0]), *map(figure, row[1:])]) + r" \\"

        stages = "".join(rf" & \multicolumn{{{self._span}}}{{c}}{{{_latex(stage)}}}" for stage in self.stages)
        body = [line(row, lambda text: _latex(re.sub(r"^-", "−", text))) for row in self.rows]
        lines = [
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\hline",
            stages + r" \\",
            line(self.header),
        ]
        lines += [r"\hline", *body[:2], r"\hline", *body[2:], r"\hline", r"\end{tabular}"]
        notes = _latex(" ".join(self.notes))
        return "\n".join([*lines, rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}", ""])

    @property
    def _span(self) -> int:
        return (len(self.header) - 1) // len(self.stages)

    def __repr__(self) -> str:
        table = [[_one_line(text) for text in row] for row in (self.header, *self.rows)]
        first, *widths = (max(map(len, column)) + 2 for column in zip(*table, strict=True))
        spans = (sum(widths[start : start + self._span]) for start in range(0, len(widths), self._span))
        lines = [" " * first + "".join(map(str.center, self.stages, spans))]
        lines += [row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in table]
        return "\n".join([*map(str.rstrip, lines), "", fill(" ".join(self.notes), 110)])

    def _repr_html_(self) -> str:
        return self.to_html()


def _one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def _markdown(text: str) -> str:
    return _one_line(text).translate(str.maketrans(MARKDOWN))


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(str.maketrans(LATEX)))  # two hyphens would be a dash
