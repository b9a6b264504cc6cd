"""The README, the docs, the lessons and the examples run, and show what the code does."""

import ast
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import balancing as bl
import problems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
HEADINGS = ["Idea", "Formula", "Declaration", "Options", "When it fails", "Departures from the paper", "Citation"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    yield
    pyplot.close("all")


def without_docstring(function):
    function.body = function.body[1:] if ast.get_docstring(function) else function.body
    return ast.dump(function)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, capsys):
    """A page's blocks run in turn. A declaration must equal its source, and an `output` block what was printed."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for code, output in BLOCK.findall(text):
        first = ast.parse(code).body[0]
        if isinstance(first, ast.FunctionDef) and hasattr(problems, first.name):
            source = ast.parse(inspect.getsource(getattr(problems, first.name))).body[0]
            assert without_docstring(first) == without_docstring(source), f"{first.name} differs from its source"
            continue
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_method_pages_have_the_same_headings_and_every_option():
    pages = {page.stem: page.read_text(encoding="utf-8") for page in (ROOT / "docs/methods").glob("*.md")}
    methods = [getattr(bl, name)() for name in bl.methods.__all__]
    assert set(pages) == {method.name.lower() for method in methods}
    for method in methods:
        text = pages[method.name.lower()]
        assert re.findall(r"^## (.*)", text, re.MULTILINE) == HEADINGS
        assert all(
            f"| `{option}` | `{getattr(method, option)!r}`".replace("'", '"') in text for option in method.options
        )
        row = re.search(rf"^\| \[`{method.name}`\].*", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)[0]
        assert set(re.findall(r"\bA(?:T[TCEO]|O)\b", row)) == set(method.estimands)


@pytest.mark.parametrize("lesson", sorted((ROOT / "examples/lessons").glob("*.py")), ids=lambda path: path.stem)
def test_lesson(lesson):
    runpy.run_path(str(lesson), run_name="__main__")
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
    assert "Exercise" in lesson.read_text(encoding="utf-8").split("# %%")[-1]


@pytest.mark.parametrize(
    ("script", "argument", "expected"),
    [
        ("lalonde.py", "love.png", "experiment found 1,794"),
        ("nhefs.py", "paper", "ATE hazard ratio"),
        ("coverage.py", "--quick", "Per cent of 2 draws"),
        ("real_data/recipe.py", "--quick", "| Stepped | poor |"),
        ("real_data/dcb_bias.py", "--quick", "| Lognormal noise | `DCB()` |"),
        ("real_data/ranking.py", "--quick", "| DCB |"),
        ("papers/advertising.py", "--quick", "| At random | Correlation |"),
        ("papers/kdb.py", "--quick", "| KDM1, our default |"),
        ("papers/dcb.py", "--quick", "| RA-DCB |"),
        ("papers/nawt.py", "--quick", "| NAWT, as printed |"),
        ("papers/d2vd.py", "--quick", "| D2VD, as printed |"),
        ("real_data/kdb_between.py", "--quick", "| Simulation 1, X/X | varying |"),
    ],
)
def test_example(script, argument, expected, monkeypatch, capsys):
    path = ROOT / "examples" / script
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), argument])
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out
