"""100,000 units over 10 periods, with 5 cohorts and 5 covariates, beside diff-diff's doubly robust estimator."""

import warnings

import numpy as np
import pandas as pd
from diff_diff import CallawaySantAnna
from timing import header, peak_bytes, race, row

import balancing as bl

warnings.simplefilter("ignore")


def panel(units=100_000, periods=10, cohorts=(3, 4, 5, 7, 9), width=5):
    rng, t = np.random.default_rng(0), np.arange(periods)
    X = rng.normal(size=(units, width))
    odds = np.column_stack([np.full(units, 1.2), X @ rng.normal(0, 0.15, (width, len(cohorts)))])
    first = np.array([0, *cohorts])[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1), None]
    D = (first > 0) & (t >= first)
    Y = X[:, :1] + np.outer(X.sum(axis=1), t) / 10 + D * (1 + (t - first) / 5) + rng.normal(size=D.shape)
    columns = {"id": np.arange(units)[:, None], "t": t, "first": first, "d": 1 * D, "y": Y}
    columns |= {f"x{k}": X[:, [k]] for k in range(width)}
    table = pd.DataFrame({name: np.broadcast_to(each, D.shape).ravel() for name, each in columns.items()})
    return table, [f"x{k}" for k in range(width)]


data, covariates = panel()


def ours(method, is_study, **options):
    fit = bl.balance_panel(data, "d", covariates, method, unit="id", time="t")
    if is_study:
        return fit.effects("y", by="event", **options)[["estimate", "se"]].to_numpy()
    effect = fit.effect("y", **options)
    return np.array([[effect.estimate, effect.se]])


def theirs(is_study):
    fit = CallawaySantAnna(base_period="universal").fit(data, "y", "id", "t", "first", covariates)
    if is_study:
        study = fit.aggregate("event_study")
        return np.column_stack([study.att, study.se])[~study.is_reference]
    return np.array([[fit.overall_att, fit.overall_se]])


SAME = {"estimator": "augmented", "se": "linearized"}
header()
for work, is_study in ("Overall effect", False), ("Event study", True):
    runs = [
        lambda s=is_study: ours("auto", s),
        lambda s=is_study: ours(bl.IPW(), s, **SAME),
        lambda s=is_study: theirs(s),
    ]
    seconds, (default, same, expected) = race(runs)
    for name, found, tolerance, own in (
        ("default", default, 0.05, seconds[0]),
        ("same estimator", same, 1e-3, seconds[1]),
    ):
        if (gap := np.abs((found - expected) / expected[:, 1:]).max()) > tolerance:
            raise SystemExit(f"The answers differ by {gap:.2g} standard errors.")
        row(f"{work}, {name} (apart by {gap:.1g} SE)", own, "diff-diff", seconds[2])
memory = (peak_bytes(run) / 1e9 for run in (lambda: ours("auto", True), lambda: theirs(True)))
row("Peak memory of the event study", next(memory), "diff-diff", next(memory), "GB")
