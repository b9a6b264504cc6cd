"""The README, the docs and the examples run, and show what the code does."""

import ast
import inspect
import re
import runpy
import sys

import pytest
from matplotlib import pyplot

import balancing as bl
import problems
from tools.pages import BLOCK, LESSONS, PAGES, ROOT, quoted_declaration, run

HEADINGS = ["Idea", "Example", "Declaration", "Options", "When it fails", "Departures from the paper", "Citation"]
MATH = re.compile(r"^```math\n.*?^```$", re.DOTALL | re.MULTILINE)


def relative(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    yield
    pyplot.close("all")


def without_docstring(function):
    function.decorator_list = []
    function.body = function.body[1:] if ast.get_docstring(function) else function.body
    return ast.dump(function)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if page not in LESSONS], ids=relative)
def test_page_prints_and_draws_what_it_shows(page):
    """The lessons run as notebooks instead."""
    for result in run(page):
        assert result.block["output"] is None or result.printed.split() == result.block["output"].split()
        assert not result.block["figure"] or any(ax.has_data() for ax in result.figure.axes)


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_page_quotes_the_source_and_links_to_files_that_exist(page):
    text = page.read_text(encoding="utf-8")
    for quoted in filter(None, (quoted_declaration(block["code"]) for block in BLOCK.finditer(text))):
        source = ast.parse(inspect.getsource(getattr(problems, quoted.name))).body[0]
        assert without_docstring(quoted) == without_docstring(source), f"{quoted.name} differs from its source"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_mathematics_is_written_so_that_github_shows_it(page):
    """GitHub reads Markdown before it looks for inline formulas, and needs a space or a bracket before each."""
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"\\(operatorname|def|newcommand)\b", text), "GitHub refuses this macro"
    prose = re.sub(r"^```.*?^```$|`[^`\n]*`|^ +filters:.*?$", "", text, flags=re.DOTALL | re.MULTILINE)
    assert "$$" not in prose, "use a math block"
    for paragraph in prose.split("\n\n"):
        formulas = re.compile(r"(?<![^\s(])\$(?! )([^$\n]+)(?<! )\$(?!\w)")
        assert "$" not in formulas.sub("", paragraph), paragraph
        for formula in formulas.findall(paragraph):
            assert not re.search(r"\\[^a-zA-Z]|[*|<>]|[^a-zA-Z0-9]_", formula), formula


def test_method_pages_have_the_same_headings_and_every_option():
    pages = {page.stem: page.read_text(encoding="utf-8") for page in (ROOT / "docs/methods").glob("*.md")}
    methods = [getattr(bl, name)() for name in bl.methods.__all__]
    overview = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    assert set(pages) == {method.name.lower() for method in methods}
    for method in methods:
        text = pages[method.name.lower()]
        assert re.findall(r"^## (.*)", text, re.MULTILINE) == HEADINGS
        assert MATH.match(text.split("\n\n", 1)[1]), "the page opens with its formula"
        blocks = list(BLOCK.finditer(text))
        assert any(block["output"] for block in blocks) and any(block["figure"] for block in blocks)
        assert all(
            f"| `{option}` | `{getattr(method, option)!r}`".replace("'", '"') in text for option in method.options
        )
        row = re.search(rf"^\| \[`{method.name}`\].*", overview, re.MULTILINE)[0]
        assert set(re.findall(r"\bA(?:T[TCEO]|O)\b", row)) == set(method.estimands)


@pytest.mark.parametrize(
    ("script", "argument", "expected"),
    [
        ("lalonde.py", "love.png", "experiment found 1,794"),
        ("nhefs.py", "paper", "ATE hazard ratio"),
        ("coverage.py", "--quick", "Each has 2 draws"),
        ("real_data/recipe.py", "--quick", "| Stepped | poor |"),
        ("real_data/dcb_bias.py", "--quick", "| Lognormal noise | `DCB()` |"),
        ("new_rows.py", "--quick", "| `D2VD` | ATE |"),
        ("censoring.py", "--quick", "| By prognosis |"),
        ("panels.py", "--quick", "| `synthetic_did`, 8 treated |"),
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
