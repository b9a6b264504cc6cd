"""Every method where all are consistent, methods of a user's own, few clusters, and a survey."""

from functools import cache, partial

import cvxpy as cp
import numpy as np
import pandas as pd

import balancing as bl
from simulations.causes import NO_EFFECT, THREE
from simulations.common import EFFECT, Design, balanced, coefficient, coin, effect, fits, frame, mean


def varying(rng, rows):
    """A linear outcome and a logistic treatment. Ten rows share part of everything but the treatment."""
    cluster = np.arange(rows) // 10
    noise = np.sqrt(0.7) * rng.normal(size=(rows, 6)) + np.sqrt(0.3) * rng.normal(size=(rows // 10, 6))[cluster]
    X = np.column_stack([noise[:, :3], noise[:, 3] > 0])
    t, gain = coin(rng, X @ [0.5, -0.4, 0, 0.4] - 0.6), 1 + X[:, 0] + 0.5 * X[:, 2] + noise[:, 4]
    return frame(X, t=t, y=X @ [1, 0.7, 1, 1.5] + t * gain + noise[:, 5], gain=gain, cluster=cluster)


def treated_gain(population):
    return population.query("t == 1")["gain"].mean()


def whole_clusters(rng, _):
    """Half of 20 clusters, of 20 to 80 rows, are treated."""
    cluster = np.repeat(np.arange(20), rng.integers(20, 81, 20))
    noise = np.sqrt(0.8) * rng.normal(size=(len(cluster), 5)) + np.sqrt(0.2) * rng.normal(size=(20, 5))[cluster]
    t = 1 * (cluster < 10)
    X = noise[:, :4] + 0.2 * t[:, None]
    return frame(X, t=t, y=X.sum(axis=1) / 2 + t + noise[:, 4], cluster=cluster)


@cache
def politicians():
    from causaldata import black_politicians

    data = black_politicians.load_pandas().data
    columns = ["medianhhincom", "blackpercent", "leg_democrat", "totalpop", "leg_senator", "south"]
    return data[[*columns, "statessquireindex", "urbanpercent"]].add_prefix("x").assign(t=data["leg_black"])


def legislators(rng, _):
    """Broockman's (2013) legislators as they are, with 0/1 outcomes that nothing affects."""
    return politicians().assign(y=rng.random(len(politicians())) < 0.4)


def least(objective, arm, *constraints):
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])


def ball(arm):
    return least(cp.mean(cp.square(arm.w)), arm, cp.norm(arm.imbalance) <= 0.3)


def lasso(arm):
    return least(cp.norm1(arm.imbalance) + 3 * cp.mean(-cp.entr(arm.w)), arm)


@cache
def country(towns=10_000):
    """Ten strata of towns, each with 50 people. The rich answer a survey more often than others, as do the old."""
    rng = np.random.default_rng(8)
    town = np.repeat(np.arange(towns), 50)
    stratum, shared, own = town % 10, rng.normal(size=(3, towns))[:, town], rng.normal(size=(3, len(town)))
    people = pd.DataFrame({"stratum": stratum, "town": town, "sex": rng.integers(0, 2, len(town))})
    people["age"] = np.digitize(0.4 * shared[0] + own[0], [-0.5, 0.6])
    people["rich"] = 0.5 * shared[1] + own[1] + stratum / 10 > 0.8
    level = 0.5 * people["age"] + people["rich"] + 0.3 * people["sex"] + stratum / 5
    people["y"] = level + 0.4 * shared[2] + np.exp(0.6 * own[2])
    people["votes"] = people["y"] > 4
    people["answers"] = 0.2 * np.exp(0.3 * people["age"] + 0.5 * people["rich"])
    return people, {key: people.value_counts(list(key)) for key in (("sex", "age"), ("rich",))}


def surveyed(rng, _):
    """Four or eight towns from each stratum, of which about a third of the people answer."""
    people, sizes = country()[0], np.resize([4, 8], 10)
    drawn = np.concatenate([k + 10 * rng.choice(1000, size, replace=False) for k, size in enumerate(sizes)])
    asked = people.iloc[(50 * drawn[:, None] + np.arange(50)).ravel()]
    sample = asked[rng.random(len(asked)) < asked["answers"]]
    return sample.assign(weight=1 / sizes[sample["stratum"]])


def raked(data):
    return bl.reweight(data, country()[1], sample_weights="weight")


def trial(rng, rows):
    """A drug's effect grows with age. At the other trial's mean age, 56, it is 0.3."""
    data = pd.DataFrame({"age": rng.normal(50, 11, rows), "drug": np.arange(rows) % 2})
    return data.assign(y=data["age"] / 15 + data["drug"] * (data["age"] - 50) / 20 + rng.normal(size=rows))


METHODS = [bl.Entropy(), bl.Stable(), bl.Calibration(), bl.Direct(), bl.ARB(), bl.KDB(), bl.Energy(), bl.DCB()]
METHODS += [bl.IPW(), bl.CBPS(), bl.NAWT()]
IN_TOWNS = {"cluster": "town", "strata": "stratum"}

DESIGNS = [
    Design("Fifty clusters", 500, varying, fits(*METHODS), {"effect": effect(treated_gain, cluster="cluster")}),
    Design("Ten clusters treated", 0, whole_clusters, fits("auto", bl.IPW()), {"effect": effect(cluster="cluster")}),
    Design(
        "Legislators",
        5593,
        legislators,
        {f"auto, {each}": partial(balanced, estimand=each) for each in ("ATT", "ATE")},
        NO_EFFECT,
    ),
    Design("Methods of one's own", 800, THREE, fits(ball, lasso), EFFECT),
    Design("A cap of 1.5", 800, THREE, fits(bl.Direct(), bl.DCB(), constraints=bl.MaxWeight(1.5)), EFFECT),
    Design(
        "A survey of 60 towns",
        0,
        surveyed,
        {"Entropy": raked},
        {name: mean(lambda _, name=name: country()[0][name].mean(), name, **IN_TOWNS) for name in ("y", "votes")},
    ),
    Design(
        "A trial, moved to another's ages",
        400,
        trial,
        {"Entropy": partial(bl.reweight, target={"age": {"mean": 56, "sd": 9}})},
        {"y ~ drug": coefficient("y ~ drug", "drug", 0.3)},
    ),
]
