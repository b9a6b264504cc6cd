"""A page of the manual as a program: its Python blocks, and the output and the figure that it shows under each."""

import ast
import contextlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from matplotlib import pyplot
from matplotlib.figure import Figure

import problems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LESSONS = sorted((ROOT / "docs/lessons").glob("[0-9]*.md"))
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    # What a block prints as LaTeX is shown typeset.
    r"(?:\n```(?:output|(?<=latex\(\)\)\n```\n\n```)math)\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\n]*\]\((?P<figure>[^)\n]*figures/[^)\n]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


@dataclass(frozen=True)
class Result:
    """What one block did. `block` has the groups of `BLOCK`."""

    block: re.Match[str]
    printed: str
    figure: Figure | None


def quoted_declaration(code: str) -> ast.FunctionDef | None:
    """The function, if a block only quotes one from `problems`. Such a block is compared with its source, not run."""
    first = ast.parse(code).body[0]
    return first if isinstance(first, ast.FunctionDef) and first.name in problems.__all__ else None


def run(page: Path) -> Iterator[Result]:
    """Run a page's blocks in turn. As in a notebook, they share their names, and each starts with no figure."""
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if quoted_declaration(block["code"]):
            continue
        pyplot.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed, mock.patch.object(pyplot, "show"):
            exec(compile(block["code"], str(page), "exec"), namespace)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        yield Result(block, text, pyplot.gcf() if pyplot.get_fignums() else None)
    pyplot.close("all")
