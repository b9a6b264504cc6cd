"""One summary, for terminals and for notebooks."""

from dataclasses import dataclass
from html import escape

# The classes keep MathJax from reading labels with dollar signs as formulas.
TABLE_TAG = '<table class="tex2jax_ignore mathjax_ignore">'


@dataclass(frozen=True)
class Summary:
    title: str
    lines: list[tuple[str, str]]

    def text(self) -> str:
        width = max(len(name) for name, _ in self.lines)
        return "\n".join([self.title, *(f"  {name:<{width}}  {value}" for name, value in self.lines)])

    def html(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(f"<tr>{cell('th', escape(name))}{cell('td', escape(value))}</tr>" for name, value in self.lines)
        return f"{TABLE_TAG}<caption>{escape(self.title)}</caption>{rows}</table>"


class Summarised:
    """Shows as its summary, in a terminal and in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def numbered(names: list[str]) -> list[str]:
    """The names, with its place added to each one that repeats an earlier one."""
    return [f"{name} #{place + 1}" if name in names[:place] else name for place, name in enumerate(names)]
