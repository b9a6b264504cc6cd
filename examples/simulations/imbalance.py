"""Weights that leave something unbalanced: the terms, the terms within a comparison, or a square."""

from functools import partial

import numpy as np

import balancing as bl
from simulations.common import (
    EFFECT,
    SURVIVAL,
    Design,
    coefficient,
    coin,
    effect,
    fits,
    frame,
    matched,
    normals,
    subgroup,
    timed,
)


def linear(pull):
    return normals(6, lambda X, s: pull * s - 0.5, lambda X, s: s)


def with_times(draw, risk):
    def drawn(rng, rows):
        data = draw(rng, rows)
        return timed(rng, data, risk(data.filter(regex="^x").to_numpy()))

    return drawn


def kang_schafer(rng, rows):
    """Scenario (a) of the NAWT paper, in which both models are right."""
    X = rng.normal(size=(rows, 4))
    t = coin(rng, X @ [1, -0.5, 0.25, 0.1])
    return frame(X, t=t, y=210 + 10 * t + X @ [27.4, 13.7, 13.7, 13.7] + rng.normal(size=rows))


def two_groups(rng, rows, slope=0):
    """The first covariate pulls harder on the treatment in one group. `slope` is how much more it does on y."""
    X, g = rng.normal(size=(rows, 3)), rng.integers(0, 2, rows)
    t = coin(rng, (0.4 + 0.4 * g) * X[:, 0] + 0.3 * X[:, 1] - 0.5)
    return frame(X, xg=g, t=t, y=X.sum(axis=1) + (1 + slope * g) * X[:, 0] + t + rng.normal(size=rows))


def doses(rng, rows, modified=0.5):
    X = rng.normal(size=(rows, 2))
    a = 0.4 * X.sum(axis=1) + np.exp(0.25 * X[:, 0]) * rng.normal(size=rows)
    return frame(X, a=a, y=a * (1 + modified * X[:, 0]) + X.sum(axis=1) + rng.normal(size=rows))


def periods(rng, rows):
    x1 = rng.normal(size=rows)
    a1 = coin(rng, 0.5 * x1)
    x2 = 0.5 * x1 + a1 + rng.normal(size=rows)
    a2 = coin(rng, (0.2 + 0.6 * a1) * x2 - 0.5)
    return frame(np.zeros((rows, 0)), x1=x1, a1=a1, x2=x2, a2=a2, y=x1 + a1 + x2 + a2 + rng.normal(size=rows))


def over_time(*methods, count=2):
    treatments, lists = [f"a{k + 1}" for k in range(count)], [[f"x{k + 1}"] for k in range(count)]
    call = partial(bl.balance_over_time, treatments=treatments, covariates=lists)
    return {method.short_name: partial(call, method=method) for method in methods}


def curved(size):
    return normals(4, lambda X, s: 0.4 * s + 0.3 * X[:, 0] ** 2 - 1, lambda X, s: s + size * X[:, 0] ** 2)


def twisted(X):
    return X[:, 0] * X[:, 1] + 0.5 * X[:, 2] ** 2


DOSE = fits("auto", treatment="a", estimand="ADRF")
CURVE = {"curve at 1": (lambda fit, _: fit.curve("y", [1]).iloc[0], 1)}
REGRESSION = {"y ~ t": coefficient("y ~ t", "t", 1)}
BY_GROUP = {"subgroup": subgroup("xg", 1, 1), "interaction": coefficient("y ~ t * xg", "t:xg", 0)}
TOLERANT = bl.Entropy(0.02), bl.Entropy(0.05), bl.Stable(0.1), bl.Entropy("auto")

DESIGNS = [
    Design("Six confounders", 1000, linear(0.4), fits(*TOLERANT) | {"match": matched}, EFFECT),
    Design("Six strong ones", 1000, linear(0.6), fits(bl.IPW(), bl.IPW(clip=0.1), bl.IPW(penalty=0.01)), EFFECT),
    Design("Six, on 300 rows", 300, linear(0.4), fits(bl.Energy()), EFFECT),
    Design("Kang and Schafer, ATE", 1000, kang_schafer, fits(bl.NAWT(), estimand="ATE"), {"effect": effect(10)}),
    Design(
        "Six, and times",
        1000,
        with_times(linear(0.4), lambda X: 0.4 * X.sum(axis=1)),
        fits(bl.Entropy(0.1)),
        REGRESSION | SURVIVAL,
    ),
    Design(
        "Six of twelve, ATE",
        600,
        with_times(
            normals(12, lambda X, s: 0.4 * X[:, :6].sum(axis=1), lambda X, s: X[:, :6].sum(axis=1)),
            lambda X: 0.3 * X[:, :6].sum(axis=1),
        ),
        fits(bl.D2VD(), bl.DCB(), bl.ARB(), estimand="ATE"),
        EFFECT | REGRESSION | {"hazard ratio": SURVIVAL["hazard ratio"]},
    ),
    Design("Two groups", 2000, two_groups, fits("auto", bl.IPW()), BY_GROUP),
    Design("Two groups, two slopes", 2000, partial(two_groups, slope=1), fits("auto"), BY_GROUP),
    Design("A dose whose effect varies", 2000, doses, DOSE, EFFECT | CURVE),
    Design(
        "A dose of uneven spread",
        2000,
        partial(doses, modified=0),
        DOSE,
        {"its square": coefficient("y ~ a + I(a ** 2)", "I(a ** 2)", 0)},
    ),
    Design(
        "Two periods",
        2000,
        periods,
        over_time(bl.Entropy(), bl.IPW()),
        {"a1:a2": coefficient("y ~ a1 * a2", "a1:a2", 0)},
    ),
    *(
        Design(f"A square times {size}", 1000, curved(size), fits("auto"), EFFECT, 87 if 0 < size < 0.25 else 90)
        for size in (0, 0.08, 0.15, 0.25, 0.5)
    ),
    Design(
        "A product and a square",
        1000,
        normals(4, lambda X, s: 0.4 * s + 0.4 * twisted(X) - 1, lambda X, s: s + twisted(X)),
        fits("auto"),
        EFFECT | REGRESSION,
    ),
]
