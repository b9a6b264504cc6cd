"""Predicting 1,000,000 × 20, beside fitting it."""

import tempfile
from functools import partial
from pathlib import Path

from timing import agree, header, race, row, synthetic

import balancing as bl

data, covariates = synthetic(1_000_000, 20)


def compare(name, method, estimand, path):
    """Each round's first call is on a new fit, and so has to find the rule and check it."""
    fits = []

    def fit():
        fits[:] = [bl.balance(data, "treat", covariates, method, estimand=estimand)]
        return fits[0].weights

    fit()
    fits[0].save(path)
    runs = [fit, lambda: fits[0].predict(data), partial(bl.load(path).predict, data)]
    (fitting, first, loaded), (weights, *predicted) = race(runs)
    for each in predicted:
        agree(each, weights, 1e-9)
    row(f"{name}: the first `predict`", first, "the fit", fitting)
    row(f"{name}: a loaded rule", loaded, "the fit", fitting)


if __name__ == "__main__":
    header()
    with tempfile.TemporaryDirectory() as folder:
        for each in (
            ("The default ATT", "auto", "ATT"),
            ("The default ATE", "auto", "ATE"),
            ("IPW's ATT", bl.IPW(), "ATT"),
        ):
            compare(*each, Path(folder) / "rule.json")
