"""Run pages of the manual, and write what they print and draw into them: python -m tools.refresh [page ...]

What a Python block prints goes into the `output` block right after it. What it draws goes into the file of the image
that follows. A lesson's notebook is made again too.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import matplotlib
import nbformat
from matplotlib.figure import Figure
from PIL import Image

from tools.notebooks import notebook
from tools.pages import LESSONS, PAGES, run


def refresh(page: Path) -> None:
    text, outputs = page.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for result in run(page):
            if result.block["output"] is not None:
                outputs.append((result.block.span("output"), result.printed))
            if name := result.block["figure"]:
                if result.figure is None:
                    raise SystemExit(f"{page} shows {name} under a block that draws nothing.")
                save(result.figure, page.parent / name)
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")
    if page in LESSONS:
        nbformat.write(notebook(page), page.with_suffix(".ipynb"))


def save(figure: Figure, path: Path) -> None:
    """A palette makes the file a third of the size."""
    figure.savefig(buffer := io.BytesIO(), dpi=120, bbox_inches="tight")
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
