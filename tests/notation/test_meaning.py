"""A printed formula has the value of the expression that it was read from."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, note, reject, settings
from hypothesis import strategies as st

import balancing as bl
from tests.notation.reader import Reader, from_latex, from_text

pytestmark = pytest.mark.filterwarnings("ignore:The names")
RNG = np.random.default_rng(0)
ARRAYS = {"a": RNG.uniform(0.5, 2, 5), "A": RNG.uniform(0.5, 2, (5, 5))}
x, z = (cp.Variable(5, name=name, value=RNG.uniform(0.5, 2, 5)) for name in "xz")
s, B = cp.Variable(name="s", value=1.3), cp.Variable((5, 5), name="B", value=RNG.uniform(0.5, 2, (5, 5)))
a, A = ARRAYS.values()


def positive(v):
    return cp.abs(v) + 0.5


# Each rule has the kinds of its arguments: s for a scalar, v for a vector and m for a matrix.
ENTRYWISE = [
    lambda u: -u,
    lambda u: 2 * u,
    lambda u: u * -0.25,
    lambda u: u / 5,
    lambda u: u / -25,
    lambda u: 1 - u,
    lambda u: u + 0,
    cp.abs,
    cp.square,
    cp.pos,
    cp.neg,
    lambda u: cp.exp(u / 50),
    lambda u: cp.logistic(-u),
    lambda u: cp.entr(positive(u)),
    lambda u: cp.log1p(positive(u)),
    lambda u: cp.sqrt(positive(u)),
    lambda u: cp.inv_pos(positive(u)),
    lambda u: cp.power(positive(u), 1.5),
]
PAIRWISE = [
    lambda u, v: u + v,
    lambda u, v: u - v,
    cp.multiply,
    lambda u, v: u / positive(v),
    cp.maximum,
    lambda u, v: cp.rel_entr(positive(u), positive(v)),
    lambda u, v: cp.kl_div(positive(u), positive(v)),
]
REDUCTIONS = [cp.sum, cp.mean, cp.max, cp.min, cp.sum_squares]
NORMS = [cp.norm, cp.norm1, cp.norm_inf, lambda u: cp.norm(u, 3)]
RULES = {
    "s": [
        *((rule, "s") for rule in ENTRYWISE),
        *((rule, "ss") for rule in PAIRWISE),
        *((rule, kind) for rule in REDUCTIONS for kind in "vvm"),
        *((rule, "v") for rule in NORMS),
        *[(lambda u, v: u @ v, "vv")] * 4,
        (lambda u: cp.norm(u, "fro"), "m"),
        (lambda u: u[2], "v"),
        (lambda u: cp.sum(cp.abs(u[1:])), "v"),
        (lambda u: cp.quad_form(u, A + A.T) if u.variables() else cp.sum(u), "v"),
        (lambda u, v: cp.quad_over_lin(u, positive(v)), "vs"),
    ],
    "v": [
        *((rule, "v") for rule in ENTRYWISE),
        *((rule, kinds) for rule in PAIRWISE for kinds in ("vv", "vs", "sv")),
        *[(lambda u, v: u @ v, "mv"), (lambda u, v: u @ v, "vm")] * 4,
        (lambda u: u + np.zeros(5), "s"),
        (lambda u: u[:, 1], "m"),
        (lambda u, v: cp.hstack([u[:2], v[2:]]), "vv"),
    ],
    "m": [(lambda u: u.T, "m"), (lambda u, v: u @ v, "mm"), (cp.multiply, "mm"), (cp.outer, "vv"), (cp.multiply, "sm")],
}
LEAVES = {
    "s": [s, cp.Constant(3.0), cp.Constant(-1.0), cp.Constant(2e-7)],
    "v": [
        x,
        z,
        x,
        cp.Constant(a),
        cp.Constant(np.sqrt(a)),
        cp.Constant(np.ones(5)),
        *(cp.Constant(each) for each in (A[:, 3], A[1], -2 * a)),
    ],
    "m": [B, cp.Constant(A), cp.Constant(A.T), cp.Constant(A**2)],
}


@st.composite
def expressions(draw, kind, depth):
    if not depth or not draw(st.integers(0, 5)):
        return draw(st.sampled_from(LEAVES[kind]))
    rule, kinds = draw(st.sampled_from(RULES[kind]))
    arguments = [draw(expressions(each, depth - 1)) for each in kinds]
    try:
        found = rule(*arguments)
    except ValueError:  # CVXPY takes x @ M @ x for a quadratic form, and may refuse it
        reject()
    assume(found.shape == {"s": (), "v": (5,), "m": (5, 5)}[kind])  # older CVXPY gives some products another shape
    return found


def assert_means_what_it_says(expression, note=print):
    problem = cp.Problem(cp.Minimize(expression))
    (statement,) = bl.formulation(problem, names=ARRAYS | {"Q": A + A.T}).statements
    for spelling, field in ((from_text, "text"), (from_latex, "latex")):
        values = ARRAYS | {"Q": A + A.T, "n": 5} | {each.name(): each.value for each in (x, z, s, B)}
        objective, *definitions = (getattr(line.formula.unbroken(), field) for line in statement.lines)
        note(f"{objective} {definitions}")
        for name, definition in (each.split(" = ") for each in definitions):
            values[name] = Reader(spelling(definition), values).value()
        found = Reader(spelling(objective), values).value()
        assert found.item() == pytest.approx(float(expression.value), rel=1e-6, abs=1e-9), objective


@settings(max_examples=400)
@given(st.data())
def test_any_expression(data):
    with np.errstate(all="ignore"):
        expression = data.draw(expressions("s", 4))
        assume(np.abs(expression.value) < 1e8)
        assert_means_what_it_says(expression, note)


@pytest.mark.parametrize(
    "expression",
    [
        cp.sum(s + np.ones(5)),
        cp.norm(cp.multiply(s, np.ones(5))),
        cp.max(-x),
        cp.sum(x - cp.sum(cp.square(z - cp.max(x)))),
        cp.sum(x) * cp.sum(z) - cp.square(cp.sum(x)),
        s - (s - (1 - s)),
        cp.sum(3 * (x / 5) / -0.1) / 5 + 5 * cp.mean(x / 3),
        cp.square(-s) - cp.square(a @ x),
        s / (2 * s) / positive(s),
        cp.norm1(A @ cp.abs(x)),
        cp.sum(cp.rel_entr(positive(x - A @ z), a)),
    ],
)
def test_where_a_bracket_or_a_size_is_easily_lost(expression):
    assert_means_what_it_says(expression)


def test_each_round_of_a_loop():
    rounds = [(row, RNG.uniform(1, 2)) for row in RNG.uniform(0.5, 2, (6, 5))]
    constraints = [cp.square(row @ x / scale) + 2 * cp.sum(z) <= 1 for row, scale in rounds]
    (statement,) = bl.formulation(cp.Problem(cp.Minimize(0), constraints)).statements
    left = statement.lines[1].formula.unbroken().text.split(" ≤ ")[0]
    for (row, scale), constraint in zip(rounds, constraints, strict=True):
        found = Reader(from_text(left.replace("ₖ", "")), {"a": row, "c": scale, "x": x.value, "z": z.value}).value()
        assert found.item() == pytest.approx(constraint.args[0].value)
