"""What a formulation says of a problem: its names, its shapes, and which constraints bind."""

import pickle
import re
import shutil
import subprocess
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import balancing as bl
import problems
from balancing.support.coded import Coded
from tests.helpers import LALONDE, METHODS, TOY, clean_fit, fit_with, quietly, toy
from tests.notation.reader import Reader, from_text
from tools import katex

FORMS = {
    "Entropy": (bl.Entropy(0.02), {"constraints": [bl.MaxWeight(3), bl.MinESS(50), bl.MaxKernelDistance(0.5)]}),
    "Stable": (bl.Stable(), {"by": "flag", "sample_weights": "b"}),
    "linear": (bl.Calibration("linear"), {"sample_weights": "b"}),
    "Direct": (bl.Direct("inf"), {"constraints": bl.Bounds(0.5, 2)}),
    "ARB": (bl.ARB(), {}),
    "KDB": (bl.KDB(rank=40, bandwidth=20), {}),
    "two-way": (bl.KDB(two_way=True, rank=40, bandwidth=20), {}),
    "Energy": (bl.Energy(rank=40, moments="first"), {}),
    "DCB": (bl.DCB(misfit=True), {}),
    "IPW": (bl.IPW(0.01), {}),
    "CBPS": (bl.CBPS(), {}),
    "NAWT": (bl.NAWT(1, overidentified=True), {}),
}
HOSTILE = r"50% of $x_1^2$ & {#1} \input{f} ~a--b `c` <script>|δ ≤ é ℓ₁ 'q'"


@pytest.fixture(scope="module")
def built_in():
    """Every method at its default estimand, and for the ATE with other options, three arms or subgroups."""
    with quietly():
        fits = {name: clean_fit(name) for name in METHODS}
        fits |= {f"{name}, ATE": fit_with(how, toy(), estimand="ATE", **more) for name, (how, more) in FORMS.items()}
        fits |= {f"{name}, 3 arms": fit_with(FORMS[name][0], toy(arms=3), estimand="ATE") for name in ("IPW", "Energy")}
    return {name: fit.formulation() for name, fit in fits.items()}


def hostile_problem(label=HOSTILE):
    x = cp.Variable(3, name=label)
    cost = cp.sum_squares(x - cp.Parameter(name=label, value=1)).set_label(label)
    return bl.formulation(cp.Problem(cp.Minimize(cost), [(x >= cp.Constant([1, 2, 3], label)).set_label(label)]))


def states(formulation, place=0):
    return {line.label: line.state for line in formulation.statements[place].lines if line.label}


def formulas(formulation):
    return [line.formula.unbroken().text for line in formulation.statements[0].lines]


def test_entropy_on_lalonde(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE, bl.Entropy(0.1), constraints=bl.MaxWeight(45))
    formulation = fit.formulation()
    assert formulas(formulation) == ["(1/n) Σᵢ wᵢ log(wᵢ)", "(1/n) Σᵢ wᵢ = 1", "|(1/n) Xᵀw − m| ≤ δ", "w ≤ 45", "w ≥ 0"]
    assert re.search(r"X +15,992 × 8 ", str(formulation)) and re.search(r"n += 15,992", str(formulation))
    w, at_edge = fit.weights[lalonde["treat"] == 0], fit.balance_table()["smd_after"].abs() > 0.1 - 1e-7
    assert 4 < at_edge.sum() < 8
    assert states(formulation) == {
        "total": "binds",
        "balance": f"binds for {', '.join(at_edge.index[at_edge])}",
        "the cap MaxWeight(45)": f"binds in {np.isclose(w, 45).sum()} of 15,992",
        "nonnegative": "slack",
    }


def test_a_weight_under_a_logarithm_may_be_tiny_but_is_not_at_its_bound():
    w = cp.Variable(2, nonneg=True)
    bl.solve(problem := problems.entropy_balancing(w, np.array([[0.0], [1.0]]), 1e-8))
    assert 0 < w.value[1] < 1e-6 and states(bl.formulation(problem))["nonnegative"] == "slack"


def test_every_built_in_method_fits_on_one_screen(built_in):
    for name, formulation in built_in.items():
        lines = str(formulation).splitlines()
        assert len(lines) <= 40 and max(map(len, lines)) <= 100, name
        assert "minimise" in str(formulation)
        unexplained = [each for statement in formulation.statements for each in statement.legend if not each.meaning]
        assert not any(each.symbol.text[0] in "acdfAC" for each in unexplained), name


@pytest.mark.skipif(not katex.is_installed(), reason="python -m tools.site installs KaTeX")
def test_katex_typesets_them(built_in):
    assert not katex.faults([each.latex(bare=True) for each in built_in.values()])
    assert not katex.faults([each.latex() for each in (*built_in.values(), hostile_problem())])
    assert katex.faults([rf"\text{{{HOSTILE}}}"])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_pdflatex_typesets_them(built_in, tmp_path):
    pages = "\n\\newpage\n".join(f"\\[{each.latex()}\\]" for each in (*built_in.values(), hostile_problem()))
    document = f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{pages}\n\\end{{document}}"
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-600:]


@given(st.text(st.sampled_from([*HOSTILE, "\n", "\t", "\x1b", "\u202e", "]", '"', ":"]) | st.characters(), max_size=30))
def test_labels_stay_text(label):
    formulation = hostile_problem(label)
    prose = r"\\text\{[^\\{}$&#^_%~<>`\n]*\}"
    signs = r"\\[#$%&_{}]|\\(hat|grave)\{\\ \}|\{[<>|]\}"
    ours = re.sub(f"{prose}|{signs}", "", formulation.latex())
    assert not re.search(r"[#$%<>~`]|\\(text|input)\b|[^\x00-\x7f]", ours)
    assert ours.count("{") == ours.count("}")
    assert not re.search("[\t\x1b\u202e]", str(formulation))


def test_a_notebook_gets_the_latex():
    formulation = hostile_problem()
    assert formulation._repr_latex_().split("$$") == ["", f"\n{formulation.latex()}\n", ""]
    assert "50% of $x_1^2$ & {#1}" in str(formulation)


@pytest.mark.parametrize("name", ["Entropy", "Stable", "Direct"])
def test_the_printed_objective_has_the_optimal_value(name, data):
    fit = bl.balance(data, "treat", TOY, METHODS[name], sample_weights="b")
    study, b = fit.internals.study, data["b"][data["treat"] == 0].to_numpy()
    values = {"w": fit.weights[data["treat"] == 0], "b": b / b.mean(), "n": len(b), "m": 0, "r": 1e-3}
    objective = formulas(fit.formulation())[0].replace("ridge", "r")
    found = Reader(from_text(objective), values | {"X": study.X[study.arms[0]]}).value()
    assert found.item() == pytest.approx(fit.problems[0].value)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "OSQP", "SCS"])
def test_what_binds_does_not_depend_on_the_solver_or_the_units(solver, nsw):
    unit = 1e-4 if solver == "SCS" else 1e-9  # older SCS finds no solution in smaller units
    constraints = [
        bl.MaxWeight(1.55),
        lambda arm: (arm.mean("re74") * unit >= 2300 * unit).set_label("tiny, tight"),
        lambda arm: (arm.mean("re74") * unit <= 2400 * unit).set_label("tiny, loose"),
        lambda arm: (arm.mean("age") + 1e4 <= 1e4 + 26).set_label("offset, loose"),
    ]
    fit = bl.balance(
        nsw, "treat", ["educ", "black", "nodegree"], bl.Stable(0.1), constraints=constraints, solver=solver
    )
    capped = np.count_nonzero(fit.weights > 1.55 - 1e-5)
    assert states(fit.formulation()) == {
        "total": "binds",
        "balance": "binds for nodegree",
        "the cap MaxWeight(1.55)": f"binds in {capped} of 260",
        "tiny, tight": "binds",
        "tiny, loose": "slack",
        "offset, loose": "slack",
        "nonnegative": "slack",
    }


@pytest.mark.filterwarnings("ignore:Converting . to a CSC")
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_any_problem_that_cvxpy_solved(solver):
    x, M = cp.Variable(4, bounds=[0, 1]), cp.Variable((2, 2), symmetric=True)
    constraints = {"ball": cp.SOC(cp.Constant(10), x), "cone": M >> np.eye(2), "pair": x[:2] <= [0.5, 0.9]}
    objective = cp.Maximize(-cp.sum_squares(x - [2, 0.3, -1, 2]) - cp.trace(M))
    problem = cp.Problem(objective, [each.set_label(label) for label, each in constraints.items()])
    assert not any(states(bl.formulation(problem)).values())
    problem.solve(solver)
    assert states(bl.formulation(problem)) == {
        "ball": "slack",
        "cone": "binds",
        "pair": "binds in 1 of 2",
        "lower bound": "binds in 1 of 4",
        "upper bound": "binds in 1 of 4",
    }
    assert re.search("value is −6.25.*maximise.*symmetric variable", str(bl.formulation(problem)), re.DOTALL)


def test_a_failed_or_outdated_solution_is_not_passed_off():
    x, least = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= least, x <= 2])
    opposite = cp.Problem(cp.Maximize(x), problem.constraints)
    for change in (opposite.solve, partial(least.save_value, 0), partial(least.save_value, 3)):
        least.value = 1
        problem.solve()
        assert "binds" in str(bl.formulation(problem))
        change()
        assert "have changed since" in str(bl.formulation(problem)) and "bind" not in str(bl.formulation(problem))
    problem.solve()
    assert "status is infeasible" in str(bl.formulation(problem)) and "bind" not in str(bl.formulation(problem))


def test_cones_and_special_variables():
    M, D, P = cp.Variable((2, 3)), cp.Variable((2, 2), diag=True), cp.Variable((2, 2), PSD=True)
    constraints = [cp.SOC(cp.Constant([1.0, 5, 5]), M).set_label("cones"), (np.eye(2) <= D).set_label("floor")]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M - 2) + cp.trace(D) + cp.sum_squares(P - np.eye(2))), constraints)
    problem.solve("CLARABEL")
    expected = {"cones": "binds in 1 of 3", "floor": "binds", "positive semidefinite": "slack"}
    assert states(bl.formulation(problem)) == expected


def test_a_slack_constraint_may_matter_among_integers():
    x = cp.Variable(integer=True)
    (problem := cp.Problem(cp.Maximize(x), [x <= 2.5])).solve("HIGHS")
    assert re.search("integer variables.*slack", str(bl.formulation(problem)), re.DOTALL)


def test_a_problem_in_brief_shows_its_own_tolerance(nsw):
    fit = bl.balance(nsw, "treat", ["age", "educ", "re75", "re74"], bl.Entropy("auto"), by="marr")
    assert len(set(fit.model.tolerance.values())) == 2
    assert all(f"all {each:g}" in " ".join(str(fit.formulation()).split()) for each in fit.model.tolerance.values())


def test_weights_that_are_an_expression_are_defined(data):
    def mine(arm):
        v = cp.Variable(arm.w.size, name="v")
        arm.w = 1 + v
        return cp.Problem(cp.Minimize(cp.sum_squares(v) / v.size), [cp.sum(v) == 0])

    assert formulas(bl.balance(data, "treat", TOY, mine).formulation())[-1] in ("w = 1 + v", "w = v + 1")


def test_a_constraint_reads_as_it_was_typed(data):
    constraints = [lambda arm: arm.mean("b") <= 70, bl.Bounds(0.01, 9)]
    found = formulas(bl.balance(data, "treat", TOY, constraints=constraints, sample_weights="b").formulation())
    assert found[3:6] == ["mean_b ≤ 70", "w ≥ 0.01 b", "w ≤ 9 b"]


def test_shares_gaps_and_means_keep_their_names(data):
    def mine(arm):
        gaps = [cp.abs(arm.gap(["a", "flag"])) <= [0.01, 1], arm.gap("b") - 1 <= 0, arm.gap("b") >= -1]
        others = [arm.mean("y") - 3 <= 50, arm.gap([HOSTILE]) <= 9, cp.sum(arm.p) == 1]
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.p)), [gaps[0].set_label("near"), *gaps[1:], *others])

    formulation = bl.balance(data.assign(**{HOSTILE: data["a"] ** 2}), "treat", TOY, mine).formulation()
    found = formulas(formulation)
    assert found[:5] == ["‖p‖²", "|gap| ≤ a", "gap_b − 1 ≤ 0", "gap_b ≥ −1", "mean_y − 3 ≤ 50"] and "p = w/n" in found
    assert states(formulation)["near"] == "binds for a" and r"\input" not in formulation.latex()


def test_each_arm_of_a_joint_problem_has_its_subscript(data):
    class Joint(bl.Method):
        def declare_jointly(self, arms):
            first, second = arms.values()
            totals = [cp.sum(arm.p) == 1 for arm in (first, second)]
            objective = cp.sum_squares(second.p) + cp.sum_squares(first.p)
            return cp.Problem(cp.Minimize(objective), [second.gap("a") == first.gap("a"), *totals])

    found = formulas(bl.balance(data, "treat", TOY, Joint(), estimand="ATE").formulation())
    assert found[:2] == ["‖p₁‖² + ‖p₀‖²", "gap_a₁ = gap_a₀"] and "gap_a₁ = (1/n₁) a₁ᵀw₁" in found


def test_what_split_gives_is_in_the_legend(data):
    def squares(arm):
        F, goal = arm.split(data[["a", "b"]] ** 2)
        return F.T @ (arm.w / len(F)) == goal

    formulation = bl.balance(data, "treat", TOY, constraints=squares).formulation()
    assert formulas(formulation)[3] == "Fᵀ(w/n) = μ" and re.search("F .* given to arm.split", str(formulation))


def test_a_loop_is_one_line(data):
    def by_age(arm):
        masks = [(arm.rows["b"] % 12 == k).to_numpy() for k in range(12)]
        caps = [(cp.sum(arm.p[mask]) <= (0.01 if k == 4 else 1)).set_label("cap") for k, mask in enumerate(masks)]
        return [*caps, *(arm.gap(lambda rows, k=k: rows["b"] % 12 == k) <= 0.5 for k in range(12))]

    formulation = bl.balance(data, "treat", TOY, constraints=by_age).formulation()
    assert formulas(formulation)[3:5] == ["Σᵢ p[aₖ]ᵢ ≤ cₖ, k = 1, …, 12", "gapₖ ≤ 0.5, k = 1, …, 12"]
    assert states(formulation)["cap"] == "binds for k = 5" and len(str(formulation).splitlines()) < 30
    assert not (katex.is_installed() and katex.faults([formulation.latex()]))


def test_only_data_may_differ_within_a_loop():
    v, M, rows = cp.Variable(5, name="v"), cp.Variable((2000, 2)), np.eye(5)
    masks = [np.arange(2000) != 100 + k for k in range(5)]
    for constraints, names in [
        ([v[k] <= 1 for k in range(5)], {}),
        ([cp.power(t, 2 + k) <= 1 for k in range(5)], {}),
        ([cp.Variable() <= 1 for _ in range(5)], {}),
        ([M[mask, 0] <= 1 for mask in masks], {}),
        ([row @ v <= 1 for row in rows], dict(zip("abcde", rows, strict=True))),
    ]:
        assert len(formulas(bl.formulation(cp.Problem(cp.Minimize(0), constraints), names=names))) == 6


def test_a_long_recursion():
    state, u = np.ones(2), cp.Variable((2, 100))
    for step in range(100):
        state = np.array([[1, 0.1], [0, 1]]) @ state + u[:, step]
    lines = str(bl.formulation(cp.Problem(cp.Minimize(cp.sum_squares(state))))).splitlines()
    assert max(map(len, lines)) <= 100 and all(f"[:, {step}]" in "".join(lines) for step in range(100))


x, X, t = cp.Variable(3, name="x"), cp.Variable((3, 3), name="X"), cp.Variable(name="t")


@pytest.mark.parametrize(
    ("constraint", "names", "expected"),
    [
        (x >= np.arange(3), {"l": np.arange(3)}, "x ≥ l"),
        (cp.sum(x) <= 0.1, {"i": 0.1}, "Σⱼ xⱼ ≤ i"),
        (cp.norm(x - np.array([1j, 2, 3])) <= [0, 2, 3], {"h": [1j, 2, 3]}, "‖x − h‖ ≤ a"),
        (cp.power(t, cp.Parameter(name="p")) <= 1, {}, "t^p ≤ 1"),
        (t * np.eye(3) >> X, {}, "t I − X ⪰ 0"),
        (X - t >> 0, {}, "X − t 𝟏₃𝟏₃ᵀ ⪰ 0"),
        (cp.sqrt(X) @ x >= 1, {}, "(√X)x ≥ 1"),
        (
            cp.geo_mean(x, [1, 0, 3]) >= 1,
            {},
            ("geo_mean(x, [1, 0, 3]) ≥ 1", "geo_mean(x[[True, False, True]], [1, 3]) ≥ 1"),
        ),
        (cp.sum(x / 7) <= 2 * (3 * t), {}, "Σᵢ xᵢ/7 ≤ 6 t"),
        (cp.norm(x) / 0.1 / 4 <= 2 * t / 3, {}, "2.5 ‖x‖ ≤ (2/3) t"),
        (2 * t / 0.1 <= 1, {"s": 0.1}, "(1/s) · 2 t ≤ 1"),
        (cp.norm(x) / 4 <= cp.sum(cp.Variable(4, name="z")), {}, "(1/4) ‖x‖ ≤ Σᵢ zᵢ"),
    ],
)
def test_textbook_notation(constraint, names, expected):
    """Older CVXPY drops the entries that a geometric mean gives no weight."""
    assert formulas(bl.formulation(cp.Problem(cp.Minimize(0), [constraint]), names=names))[1] in np.atleast_1d(expected)


def test_a_name_that_matches_nothing_is_reported():
    with pytest.warns(bl.BalanceWarning, match="'B' match nothing"):
        bl.formulation(cp.Problem(cp.Minimize(cp.sum(x))), names={"B": np.eye(2)})


def test_bare_latex_has_only_the_formulas():
    code = clean_fit("Entropy").formulation().latex(bare=True)
    assert re.findall(r"\\text\{(.*?)\}", code) == ["minimise", "subject to"] and r"X^{\top} w" in code


def test_a_phrase_is_quoted_in_latex_too():
    profit = (t - 1).set_label("revenue - cost")
    assert r"\text{”}}^{2}" in bl.formulation(cp.Problem(cp.Minimize(cp.square(profit)))).latex()


def test_a_fit_shows_the_parameter_that_it_was_solved_with(data):
    cap = cp.Parameter(name="cap", value=1.8)
    fit = bl.balance(data, "treat", TOY, constraints=lambda arm: arm.w <= cap)
    before, cap.value = str(fit.formulation()), 1.1
    assert re.search("cap += 1.8", before) and str(fit.formulation()) == before and cap.value == 1.1


def test_a_users_method_gets_the_arms_names(data):
    def mine(arm):
        t = cp.Variable(name="tau")
        constraints = [arm.X.T @ arm.w == 0, cp.abs(arm.w @ arm.X**2) <= t, arm.w @ arm.X[:, 1] <= arm.y @ arm.w]
        return cp.Problem(cp.Minimize(cp.mean(cp.huber(arm.w - 1, 2)) + t), [cp.mean(arm.w) == 1, *constraints])

    assert formulas(bl.balance(data, "treat", TOY, mine, outcome="y").formulation())[:5] == [
        "(1/n) Σᵢ huber(wᵢ − 1, 2) + τ",
        "(1/n) Σᵢ wᵢ = 1",
        "Xᵀw = 0",
        "|(X²)ᵀw| ≤ τ",
        "X[:, 1]ᵀw ≤ yᵀw",
    ]


def test_arrays_are_named_by_the_declaration_by_the_caller_or_by_a_free_letter():
    X, m, w = np.arange(12.0).reshape(6, 2), np.array([3.0, 4.0]), cp.Variable(6, name="a")
    assert formulas(bl.formulation(problems.stable_weights(w, X, m)))[-1] == "(1/n) Xᵀa − m = 0"
    problem = cp.Problem(cp.Minimize(cp.norm(X.T @ w - m) + cp.norm1(w @ X)), [sparse.csr_array(X.T) @ w <= 1])
    assert formulas(bl.formulation(problem)) == ["‖Aa − c‖ + ‖Aa‖₁", "Ca ≤ 1"]
    named = bl.formulation(problem, names={"Z": X, "mu: the goal": list(m), "w": w})
    assert formulas(named)[0] == "‖Zᵀw − μ‖ + ‖Zᵀw‖₁"
    assert re.search(r"μ += \(3, 4\) +the goal", str(named))


def test_things_of_one_name_get_different_symbols():
    first, second, third = (cp.Variable(name=name) for name in ("x", "x", "x2"))
    assert len(set(formulas(bl.formulation(cp.Problem(cp.Minimize(first + second + third))))[0].split(" + "))) == 3


def test_an_unknown_atom_falls_back_to_its_name():
    class exp(cp.exp):
        """A user's class may compute anything, whatever it is called."""

    class my_atom(cp.norm1):
        pass

    x, M = cp.Variable(3, name="x"), cp.Variable((3, 3), name="M")
    terms = cp.lambda_max(M) + my_atom(x) + cp.sum_largest(exp(x), 2) + cp.max(cp.sum(M, axis=0))
    formulation = bl.formulation(cp.Problem(cp.Minimize(terms), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]))
    assert formulas(formulation) == [
        "lambda_max(M) + my_atom(x) + sum_largest(exp(x), 2) + maxᵢ (sum(M, axis=0))ᵢ",
        "PowCone3D(x[0], x[1], x[2], 0.3)",
    ]


def test_a_labelled_or_repeated_part_is_written_once():
    x = part = cp.Variable(2, name="x")
    for _ in range(8):
        part = cp.maximum(part, 2 * part)
    formulation = bl.formulation(cp.Problem(cp.Minimize(cp.sum(part) + cp.norm(x).set_label("size"))))
    assert formulas(formulation)[0].endswith(" + size") and "size = ‖x‖" in formulas(formulation)
    assert len(str(formulation).splitlines()) < 20


def test_one_problem_by_name(data):
    fit = bl.balance(data, "treat", TOY, bl.Entropy(), estimand="ATE")
    assert str(fit.formulation()).count("minimise") == 1 and "Problem 1" in str(fit.formulation())
    assert f"n  = {data['treat'].sum()}" in str(fit.formulation(1))
    joint = fit.refit(method=bl.Energy(rank=20))
    assert str(joint.formulation(0)) == str(joint.formulation("joint"))
    with pytest.raises(bl.DataError, match="no problem named 'joint'.*0, 1"):
        fit.formulation("joint")


def test_weights_that_are_no_solution_are_not_passed_off_as_one(data):
    assert "solves no CVXPY problem" in str(bl.balance(data, "treat", TOY, bl.Given("b")).formulation())
    assert "not variables" in str(clean_fit("IPW").formulation())
    assert "not convex" in " ".join(str(clean_fit("D2VD").formulation()).split())


def test_it_survives_pickling(name):
    assert str(pickle.loads(pickle.dumps(clean_fit(name))).formulation()) == str(clean_fit(name).formulation())


def test_a_coded_matrix_stays_coded(monkeypatch):
    data = toy(20_000).assign(town=lambda rows: (rows.index % 200).astype("category"))
    fit = bl.balance(data, "treat", ["a", "town"], bl.Entropy(0.01), constraints=lambda arm: arm.mean("b") <= 70)
    assert isinstance(fit.internals.study.lean_X, Coded)
    monkeypatch.setattr(Coded, "toarray", lambda self: np.zeros(self.shape) if len(self) < 10 else pytest.fail("dense"))
    assert re.search(r"X +[\d,]+ × 201 ", str(fit.formulation()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda problem: bl.formulation(problem.objective), "takes a cp.Problem, not a Minimize"),
        (lambda problem: bl.formulation(clean_fit("Entropy")), r"call fit.formulation\(\)"),
        (lambda problem: bl.formulation(problem, names=["X"]), "must be a mapping"),
        (lambda problem: bl.formulation(problem, names={"X": "age"}), r"names\['X'\] must be an array"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(bl.DataError, match=message):
        arguments(cp.Problem(cp.Minimize(cp.Variable())))
