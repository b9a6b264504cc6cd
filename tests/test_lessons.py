"""Each lesson's notebook is its page, and runs from top to bottom in Jupyter with the page's output and figures."""

import os
import re

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

from tools.notebooks import notebook
from tools.pages import BLOCK, LESSONS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:jupyter")
# No names are left from another lesson, and older SCS does not warn of what CVXPY hands it.
FRESH = "__import__('warnings').filterwarnings('ignore', 'Converting . to a CSC')\n%reset -f"
each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


@each_lesson
def test_notebook_is_made_from_the_page(lesson):
    text = lesson.read_text(encoding="utf-8")
    assert nbformat.read(lesson.with_suffix(".ipynb"), 4) == notebook(lesson), "run python -m tools.refresh"
    assert f"]({lesson.stem}.ipynb)" in text
    assert re.findall(r"^## (.*)", text, re.MULTILINE)[-1] == "Exercise"
    assert any(block["figure"] for block in BLOCK.finditer(text))


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """The lessons share one, since starting it and importing the library take longer than a lesson."""
    folder = tmp_path_factory.mktemp("notebooks")
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager = KernelManager(kernel_name="python3")
    manager.start_kernel(cwd=str(folder), env=environment | {"IPYTHONDIR": str(folder)})
    yield manager
    manager.shutdown_kernel(now=True)


@each_lesson
def test_notebook_runs(lesson, kernel):
    cells = nbformat.read(lesson.with_suffix(".ipynb"), 4)
    cells.cells.insert(0, nbformat.v4.new_code_cell(FRESH))
    client = NotebookClient(cells, km=kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    ran = [cell.outputs for cell in cells.cells[1:] if cell.cell_type == "code" and cell.source]
    for block, outputs in zip(BLOCK.finditer(lesson.read_text(encoding="utf-8")), ran, strict=True):
        printed = "".join(each.get("text", "") for each in outputs)  # a warning would be here too
        assert printed.split() == (block["output"] or "").split()
        assert sum("image/png" in each.get("data", {}) for each in outputs) == bool(block["figure"])
