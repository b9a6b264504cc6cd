"""A lesson's notebook, made from its page."""

import re
from pathlib import Path

import nbformat
from nbformat import v4

from tools.pages import BLOCK

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook(page: Path) -> nbformat.NotebookNode:
    """The page's prose and code as cells that have not been run, and an empty one for the exercise."""
    text, cells, start = page.read_text(encoding="utf-8"), [], 0
    for block in BLOCK.finditer(text):
        cells += [*_prose(text[start : block.start()]), v4.new_code_cell(block["code"].rstrip())]
        start = block.end()
    cells += [*_prose(text[start:]), v4.new_code_cell()]
    for number, cell in enumerate(cells):
        cell["id"] = f"cell-{number}"  # they would be random, and so differ each time
    return v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL, "language_info": {"name": "python"}})


def _prose(text: str) -> list[nbformat.NotebookNode]:
    text = re.sub(r"^\[[^\n]*\]\([^)\n]*\.ipynb\)[^\n]*\n+", "", text, flags=re.MULTILINE)
    text = re.sub(r"^```math\n(.*?)^```$", r"$$\n\1$$", text, flags=re.DOTALL | re.MULTILINE)
    # A downloaded notebook has no pages beside it to link to.
    text = re.sub(r"\[((?:[^\[\]]|\[[^\[\]]*\])+)\]\([\w./-]+\.md(?:#[\w-]+)?\)", r"\1", text).strip()
    return [v4.new_markdown_cell(text)] if text else []
