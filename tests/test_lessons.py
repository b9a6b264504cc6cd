"""Each lesson's notebook is its page, and runs from top to bottom in Jupyter with the page's output and figures."""

import os
import re

import nbformat
import pytest
from nbclient import NotebookClient

from tools.notebooks import notebook
from tools.pages import BLOCK, LESSONS

each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


@each_lesson
def test_notebook_is_made_from_the_page(lesson):
    text = lesson.read_text(encoding="utf-8")
    assert nbformat.read(lesson.with_suffix(".ipynb"), 4) == notebook(lesson), "run python -m tools.refresh"
    assert f"]({lesson.stem}.ipynb)" in text
    assert re.findall(r"^## (.*)", text, re.MULTILINE)[-1] == "Exercise"
    assert any(block["figure"] for block in BLOCK.finditer(text))


@each_lesson
@pytest.mark.filterwarnings("ignore::DeprecationWarning:jupyter")
def test_notebook_runs(lesson, tmp_path):
    cells = nbformat.read(lesson.with_suffix(".ipynb"), 4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(cells, timeout=300).execute(cwd=str(tmp_path), env=environment | {"IPYTHONDIR": str(tmp_path)})
    ran = [cell.outputs for cell in cells.cells if cell.cell_type == "code" and cell.source]
    for block, outputs in zip(BLOCK.finditer(lesson.read_text(encoding="utf-8")), ran, strict=True):
        printed = "".join(each.get("text", "") for each in outputs)  # a warning would be here too
        assert printed.split() == (block["output"] or "").split()
        assert sum("image/png" in each.get("data", {}) for each in outputs) == bool(block["figure"])
