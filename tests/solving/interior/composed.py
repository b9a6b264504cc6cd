"""Problems composed at random from terms on the rows and expressions in a few totals."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy import sparse

# Each of these makes the weights unique.
STRICT = [
    lambda d: -cp.mean(cp.entr(d.w)),
    lambda d: cp.mean(cp.kl_div(d.w, d.q)),
    lambda d: cp.mean(cp.rel_entr(d.q, d.w)),
    lambda d: cp.mean(cp.square(d.w - d.q) / d.q),
    lambda d: cp.mean(cp.power(d.w, 1.5)),
    lambda d: cp.mean(cp.power(d.w + 1, 3)),
    lambda d: -d.q @ cp.sqrt(d.w) / d.n,
    lambda d: cp.mean(cp.inv_pos(d.w + 0.1)),
    lambda d: cp.mean(-cp.entr(d.w) - cp.entr(9 - d.w)),
    lambda d: cp.mean(cp.exp(d.w / 2)),
    lambda d: -cp.mean(cp.log1p(d.w)),
    lambda d: cp.norm(d.w) / np.sqrt(d.n),
    lambda d: cp.var(d.w),
    lambda d: cp.mean(cp.square(cp.abs(d.w - 1) + 1)),
]
OTHERS = [
    lambda d: cp.mean(cp.huber(d.w - 1, 0.5)),
    lambda d: cp.norm1(d.w - d.q) / d.n,
    lambda d: cp.mean(cp.pos(d.w - 1.5)),
    lambda d: cp.sum_squares(cp.neg(d.w - 0.5)) / d.n,
    lambda d: cp.mean(cp.maximum(d.w, 2 - d.w, d.q)),
    lambda d: -cp.mean(cp.minimum(d.w, d.q)),
    lambda d: cp.max(d.w),
    lambda d: -cp.min(d.w),
    lambda d: cp.norm(d.w - d.q, "inf"),
    lambda d: cp.norm(d.w, 3) / 4,
    lambda d: cp.sum_largest(d.w, d.n // 10) / d.n,
    lambda d: cp.log_sum_exp(d.w),
    lambda d: cp.mean(cp.logistic(d.w - 2)),
    lambda d: cp.sum_squares(d.w[d.some] - 2) / d.n,
    lambda d: cp.mean(cp.abs(d.w - d.t)),
    lambda d: cp.quad_over_lin(d.w, d.t + 1) / d.n + d.t,
    lambda d: cp.mean(cp.square(d.w - d.X @ d.beta)) + cp.norm1(d.beta) / 10,
    lambda d: cp.mean(cp.square(d.w - d.other)) + cp.mean(cp.abs(d.other - d.q)),
    lambda d: cp.mean(cp.rel_entr(d.w, d.other)) + cp.sum_squares(d.other) / d.n,
    lambda d: cp.norm1(cp.hstack([d.w - 1, d.second - 2])) / d.n + cp.square(cp.mean(d.second) - d.gap[0]),
    lambda d: cp.norm1(d.w @ d.wide / d.n) / 10,
    lambda d: cp.square(cp.mean(cp.abs(d.w - 1))),
    lambda d: d.q @ d.w / d.n,
]
BALANCE = [
    lambda d: (0, [d.gap == 0]),
    lambda d: (0, [cp.abs(d.gap) <= d.radius]),
    lambda d: (0, [cp.norm(d.gap[:2]) <= d.radius, cp.norm(d.gap[2:]) <= 2 * d.radius]),
    lambda d: (0, [cp.norm1(d.gap) <= d.radius]),
    lambda d: (0, [cp.sum_squares(d.gap) <= d.radius**2]),
    lambda d: (0, [cp.SOC(cp.Constant(d.radius), d.gap)]),
    lambda d: (d.penalty * cp.norm1(d.gap), []),
    lambda d: (d.penalty * cp.norm(d.gap), []),
    lambda d: (d.penalty * cp.norm(d.gap, "inf") ** 2, []),
    lambda d: (d.penalty * cp.quad_form(d.gap, np.cov(d.X.T) + np.eye(d.gap.size)), []),
    lambda d: (d.penalty * cp.log_sum_exp(cp.hstack([d.gap, -d.gap])), []),
    lambda d: (d.penalty * cp.sum(cp.huber(d.gap, 0.1)), []),
    lambda d: (d.penalty * d.t, [cp.abs(d.gap) <= d.t]),
    lambda d: (d.penalty * cp.lambda_max(cp.diag(d.gap) + 0.1), []),
]
EXTRAS = [
    lambda d: d.w <= d.rng.uniform(1.5, 6),
    lambda d: d.w[d.some] >= d.rng.uniform(0.05, 0.4),
    lambda d: d.w[d.n // 3 :] <= 3 * d.q[d.n // 3 :],
    lambda d: cp.abs(d.w - 1) <= d.rng.uniform(0.8, 3),
    lambda d: cp.mean(cp.square(d.w)) <= d.rng.uniform(1.05, 2),
    lambda d: cp.mean(cp.entr(d.w)) >= -d.rng.uniform(0.05, 0.5),
    lambda d: cp.max(d.w) <= 8 * cp.min(d.w),
    lambda d: cp.square(d.w) <= 4 + d.q,
    lambda d: d.groups @ d.w / d.n <= 0.4,
    lambda d: cp.sum(d.w[d.some]) / d.n >= 0.5,
    lambda d: d.w[3] == 0.7,
    lambda d: d.w[0] <= d.w[1] - 0.3,
]


def composed(seed, rows=(70, 200)):
    """A problem, its weights, and whether those are unique."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(*rows), rng.integers(3, 7)
    X = [rng.normal(size=(n, k)), rng.lognormal(size=(n, k)) - 1.5, (rng.random((n, k)) < 0.2) - 0.2][rng.integers(3)]
    unit = rng.choice([1, 1, 1 / n])  # some write their weights as probabilities
    variable = cp.Variable(n, **[{"nonneg": True}, {"nonneg": True}, {"bounds": [0, 20 * unit]}, {}][rng.integers(4)])
    w = variable if unit == 1 else variable * n
    d = SimpleNamespace(
        rng=rng,
        n=n,
        X=X,
        w=w,
        gap=w @ X / n - X.std(axis=0) * rng.normal(size=k) * rng.choice([0.05, 0.15, 0.6]),
        q=rng.uniform(0.3, 1.7, n),
        some=rng.random(n) < 0.6,
        radius=rng.uniform(0.02, 0.2),
        penalty=rng.choice([0.3, 3, 30]),
        t=cp.Variable(nonneg=True),
        beta=cp.Variable(k),
        other=cp.Variable(n, nonneg=True),
        second=cp.Variable(n + 9),
        wide=rng.normal(size=(n, 66)),
        groups=sparse.csr_array((np.ones(n), (rng.integers(3, size=n), np.arange(n)))),
    )
    is_unique = rng.random() < 0.7
    terms = [STRICT[rng.integers(len(STRICT))]] if is_unique else []
    terms += [OTHERS[each] for each in rng.choice(len(OTHERS), rng.integers(not is_unique, 3), replace=False)]
    penalty, balance = BALANCE[rng.integers(len(BALANCE))](d)
    objective = sum(rng.choice([0.1, 1, 1]) * term(d) for term in terms) + penalty
    constraints = [cp.mean(w) == 1, *balance, *(extra(d) for extra in EXTRAS if rng.random() < 0.1)]
    return (
        cp.Problem(cp.Minimize(objective) if rng.random() < 0.8 else cp.Maximize(-objective), constraints),
        w,
        is_unique,
    )


def least_lagrangian(problem, duals, near):
    """The Lagrangian's least value within 1 of some values. It is the optimum only if the dual values are right."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    priced = [(each, dual) for each, dual in zip(problem.constraints, duals, strict=True) if type(each) is not cp.SOC]
    lagrangian = sign * problem.objective.expr + sum(cp.sum(cp.multiply(dual, each.expr)) for each, dual in priced)
    kept = [each for each in problem.constraints if type(each) is cp.SOC]
    kept += [cp.abs(variable - value) <= 1 for variable, value in zip(problem.variables(), near, strict=True)]
    return sign * cp.Problem(cp.Minimize(lagrangian), kept).solve("CLARABEL")
