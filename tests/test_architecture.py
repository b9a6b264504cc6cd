"""Data flows one way, the built-in methods have no privilege, and no object reads another's private attributes."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import balancing as bl
import problems
from balancing import learners
from balancing.data import Study, Target
from balancing.designs import Design

ROOT = Path(__file__).parents[1]
# A layer may import only from those of an earlier line.
FLOW = [
    {"errors", "problems"},
    {"support"},
    {"data", "datasets", "learners", "solving"},
    {"modelling"},
    {"methods", "estimation", "reporting", "notation"},
    {"designs"},
    {"request", "plots"},
    {"partitions"},
    {"rules"},
    {"fit"},
    {"api"},
    {"workflows", "panels"},
]
SOURCES = [path for path in sorted((ROOT / "balancing").rglob("*.py")) if path != ROOT / "balancing/__init__.py"]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def layer(path):
    return path.relative_to(ROOT / "balancing").parts[0].removesuffix(".py")


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_problems_need_only_cvxpy_and_numpy():
    found = {name.split(".")[0] for path in (ROOT / "problems").glob("*.py") for name in imports(path)}
    assert found - set(sys.stdlib_module_names) == {"cvxpy", "numpy", "problems"}


def test_imports_follow_the_flow():
    rank = {name: place for place, names in enumerate(FLOW) for name in names}
    for path in SOURCES:
        parts = (name.removeprefix("balancing.").split(".")[0] for name in imports(path) if is_ours(name))
        assert all(rank[used] < rank[layer(path)] for used in set(parts) - {layer(path)}), path


def is_ours(name):
    return name.split(".")[0] in ("balancing", "problems")


def test_no_modules_import_each_other_even_for_types():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in SOURCES}
    graph = {
        module: {name if name in names else name.rpartition(".")[0] for name in imports(path)} & set(names)
        for module, path in names.items()
    }
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_few_modules_lie_at_the_top():
    assert len(list((ROOT / "balancing").glob("*.py"))) <= 6


def test_methods_import_only_public_names_and_each_other():
    public = {f"balancing.modelling.{name}" for name in bl.modelling.__all__} | {"problems"}
    public |= {f"balancing.errors.{name}" for name in bl.__all__}
    for path in (path for path in SOURCES if layer(path) == "methods"):
        ours = {name for name in imports(path) if is_ours(name) and not name.startswith("balancing.methods.")}
        assert ours <= public, path


def test_no_object_reads_anothers_private_attributes():
    """CVXPY's are read in one module."""
    for path in (path for path in SOURCES if path != ROOT / "balancing/support/internals.py"):
        for node in nodes(path):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
                assert ast.unparse(node.value) in ("self", "cls", "super()"), f"{path}: {ast.unparse(node)}"
            assert getattr(node, "id", "") != "locals", path
        assert not any(name.rpartition(".")[2].startswith("_") for name in imports(path)), path


def test_estimators_and_diagnostics_need_no_cvxpy():
    for path in SOURCES:
        if layer(path) in ("data", "estimation", "reporting"):
            assert not any(name.startswith("cvxpy") for name in imports(path)), path


def test_nothing_outside_methods_asks_which_method_it_has():
    names = {*bl.methods.__all__, "FunctionMethod", "Matching", "Propensity"}
    for path in (path for path in SOURCES if layer(path) != "methods"):
        for node in nodes(path):
            is_check = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass")
            if is_check or isinstance(node, ast.Compare | ast.match_case):
                words = {getattr(part, key, None) for part in ast.walk(node) for key in ("id", "attr", "value")}
                assert not words & names, f"{path}: {ast.unparse(node)}"


def subclasses(base):
    """Ours, at any depth."""
    found = [each for each in base.__subclasses__() if is_ours(each.__module__)]
    return {*found, *(deeper for each in found for deeper in subclasses(each))}


DESIGN_FLAGS = {"has_dose", "is_dose", "has_rows", "known", "keeps", "subgroups", "overlap", "lost"}
# Beside the designs, only the folder that builds their studies may tell them apart.
KNOW_DESIGNS = ("designs", "data")
MAY_READ = {
    "api.py": {"Treatment", "OverTime", "PersonPeriods", "Population", "Policy"},  # each front door makes its own
    "panels/differences.py": {"Treatment"},
    "workflows/rows.py": {"Treatment"},
    "partitions/preparation.py": {"has_rows", "keeps"},  # which builds a study too
    "partitions/request.py": {"Population", "Policy"},
    # `lost` counts the rows of each arm that have no outcome, in any design.
    "modelling/toolkit/propensity/stages.py": {"lost"},
    "modelling/toolkit/propensity/weights.py": {"lost"},
    "reporting/groups.py": {"lost"},
    # A method's own formula may differ by estimand, as it does in its paper.
    "methods/energy.py": {"estimand"},
    "methods/given.py": {"overlap"},
    "methods/kdb.py": {"estimand", "lost"},
    "methods/matching.py": {"estimand"},
    "methods/propensity/cbps.py": {"estimand", "overlap"},
    "methods/propensity/nawt.py": {"estimand"},
}


def signs_of_designs(path):
    """The designs' classes that a file names, the flags that it reads, and "estimand" if it tests a target's name."""
    classes = subclasses(Design) | subclasses(Study) | subclasses(Target)
    names = {each.__name__ for each in classes if each.__module__.startswith("balancing.designs")} | {"Products"}
    found = {name.rpartition(".")[2] for name in imports(path)} & names
    for node in nodes(path):
        if isinstance(node, ast.Attribute) and node.attr in DESIGN_FLAGS | names and ast.unparse(node.value) != "self":
            found.add(node.attr)
        tested = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "get":
            tested = node.args
        if any(ast.unparse(each).endswith("target.name") for each in tested):
            found.add("estimand")
    return found


def test_nothing_outside_designs_asks_which_design_it_has():
    others = (path for path in SOURCES if layer(path) not in KNOW_DESIGNS)
    found = {path.relative_to(ROOT / "balancing").as_posix(): signs_of_designs(path) for path in others}
    assert {file: signs for file, signs in found.items() if signs} == MAY_READ


def test_nothing_outside_the_row_backends_asks_where_its_rows_are():
    signs = {"Chunked", "chunked_among", "is_dask", "partitions", "dask", "distributed"}
    found = {}
    for path in (path for path in SOURCES if layer(path) != "partitions"):
        words = {word for name in imports(path) for word in name.split(".")}
        words |= {getattr(node, key, None) for node in nodes(path) for key in ("id", "attr")}
        found[path.relative_to(ROOT / "balancing").as_posix()] = words & signs
    # These refuse a Dask argument beside data in memory. `is_dask` cannot tell a study's arrays apart.
    arguments = "data/convert.py", "data/frame.py", "data/population/tables.py", "designs/population.py"
    assert {file: words for file, words in found.items() if words} == {
        "api.py": {"is_dask", "partitions"},  # the front door chooses the backend
        "rules/rule.py": {"is_dask", "partitions"},  # and so does `predict`
        "support/rows.py": {"Chunked", "chunked_among"},
        **{name: {"is_dask"} for name in arguments},
    }


def test_overridable_steps_and_the_methods_that_take_them_over_match_by_name():
    functions = (node for path in SOURCES for node in nodes(path) if isinstance(node, ast.FunctionDef))
    steps = [node for node in functions if "overridable" in map(ast.unparse, node.decorator_list)]
    arguments = {node.name: [each.arg for each in node.args.args[1:]] for node in steps}
    assert len(arguments) == len(steps)
    assert not set(arguments) & {*dir(Study), *dir(Target), *Study.__dataclass_fields__, *Target.__dataclass_fields__}
    taken = set()
    for base, skipped in (Study, 1), (Target, 2):
        for kind in subclasses(base):
            for name in vars(kind).keys() & arguments.keys():
                assert inspect.getfullargspec(vars(kind)[name]).args[skipped:] == arguments[name], (kind, name)
                taken.add(name)
    assert set(arguments) == taken


def test_each_member_of_a_design_takes_over_a_step_or_is_used():
    """Otherwise a misspelt name would leave the usual step to run, in silence."""
    every = [node for path in SOURCES for node in nodes(path)]
    functions = (node for node in every if isinstance(node, ast.FunctionDef))
    steps = {node.name for node in functions if "overridable" in map(ast.unparse, node.decorator_list)}
    reads = [node for node in every if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)]
    # `super().name()` within `name` is no use of it.
    used = {node.attr for node in reads if ast.unparse(node.value) != "super()"}
    for kind in subclasses(Design) | subclasses(Study) | subclasses(Target):
        own = {name for name in vars(kind) if not name.startswith(("__", "_abc"))}
        assert not own - steps - used, kind


@pytest.mark.parametrize("module", [bl, bl.datasets, learners, bl.modelling, bl.plots, problems])
def test_public_names_have_docstrings(module):
    for name in module.__all__:
        value = getattr(module, name)
        assert value.__doc__, name
        assert not value.__doc__.startswith(f"{name}("), f"{name} has only a generated docstring"


def run(code, directory):
    return subprocess.run([sys.executable, "-c", code], cwd=directory, capture_output=True, text=True, check=False)


def test_a_shadowing_problems_file_is_named(tmp_path):
    (tmp_path / "problems.py").write_text("print('homework')")
    result = run("import balancing", tmp_path)
    assert "problems.py shadows it" in result.stderr
    assert not result.stdout


def test_heavy_libraries_are_imported_only_when_used(tmp_path):
    heavy = {"formulaic", "sklearn", "matplotlib", "joblib", "tqdm", "causaldata", "dask", "distributed"}
    assert run(f"import sys, balancing; print({heavy} & set(sys.modules))", tmp_path).stdout.strip() == "set()"
