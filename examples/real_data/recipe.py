"""The defaults and the recipe on the semi-synthetic study, beside least squares and DoubleML's interactive model.

Each cell is the ATT's RMSE, its Monte Carlo error in brackets, and how often the 95% interval covers. The truth is the
mean effect over all treated rows, trimmed or not. DoubleML comes with `pip install ".[bench]"`.
"""

import importlib.util
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LogisticRegression

import balancing as bl
from balancing.learners import Stepwise

sys.path.append(str(Path(__file__).parents[1] / "papers"))
from design import COVARIATES, OVERLAPS, SHAPES, covariates, draw
from montecarlo import parser, repeat, rmse, table


class StepwiseLogit(ClassifierMixin, BaseEstimator):
    """For DoubleML's propensity: a logistic regression on the terms that Stepwise chooses for the treatment."""

    def fit(self, X, t):
        self.classes_, self.search_ = np.unique(t), Stepwise().fit(X, t)
        self.logit_ = LogisticRegression(solver="newton-cholesky").fit(self.search_.terms(X), t)
        return self

    def predict_proba(self, X):
        return self.logit_.predict_proba(self.search_.terms(X))

    def predict(self, X):
        return self.logit_.predict(self.search_.terms(X))


LEARNERS = {
    "stepwise": (Stepwise(), StepwiseLogit()),
    "mixed": (Stepwise(), HistGradientBoostingClassifier(max_leaf_nodes=4, max_iter=60)),
    "boosting": (HistGradientBoostingRegressor(), HistGradientBoostingClassifier()),
    "forest": (RandomForestRegressor(50, min_samples_leaf=5, max_features=0.33), RandomForestClassifier(50)),
}


def matrix(data):
    return pd.get_dummies(data[COVARIATES]).to_numpy(dtype=float)


def least_squares(data, _):
    """The controls' regression, predicted for the treated, with a robust interval."""
    X, y, t = matrix(data), data.y.to_numpy(), data.treat.to_numpy() == 1
    inverse = np.linalg.pinv(X[~t], rcond=1e-10)
    e, h = y - X @ (inverse @ y[~t]), np.einsum("ij,ji->i", X[~t], inverse).clip(max=0.99)
    se = np.sqrt(e[t].var() / t.sum() + np.square(X[t].mean(axis=0) @ inverse * e[~t]) @ (1 / (1 - h)))
    return e[t].mean(), (e[t].mean() - 1.96 * se, e[t].mean() + 1.96 * se)


def defaults(data, _):
    effect = bl.balance(data, "treat", COVARIATES).effect("y")
    return effect.estimate, effect.ci


def recipe(name, data, _):
    fit = bl.balance(data, "treat", COVARIATES, bl.Stable(tolerance="auto"), overlap="trim")
    effect = fit.effect("y", outcome_model=LEARNERS[name][0])
    return effect.estimate, effect.ci


def double_ml(data, learners):
    import doubleml

    np.random.seed(0)  # its folds come from NumPy's global generator
    arrays = doubleml.DoubleMLData.from_arrays(matrix(data), data.y.to_numpy(), data.treat.to_numpy())
    model = doubleml.DoubleMLIRM(arrays, *learners, score="ATTE", n_folds=5).fit()
    return model.coef[0], model.confint().iloc[0].to_numpy()


METHODS = {
    "Least squares": least_squares,
    "No options": defaults,
}
METHODS |= {f"The recipe, {name}": partial(recipe, name) for name in ("stepwise", "boosting", "forest")}


def results(methods, learner, frame, shape, overlap, seed):
    """By method: the error, and whether the interval covers."""
    data, truth = draw(frame, shape, overlap, seed)
    found = []
    for method in methods:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                estimate, (low, high) = method(data, LEARNERS[learner])
            found.append((estimate - truth, low < truth < high))
        except bl.BalancingError:
            found.append((np.nan, np.nan))
    return found


def cell(errors, covers):
    return rmse(errors) + (f"; {np.nanmean(covers):.1%}" if np.isfinite(covers).sum() > 1 else "")


if __name__ == "__main__":
    options = parser(__doc__, draws=100)
    options.add_argument("--learner", choices=LEARNERS, default="stepwise", help="for DoubleML")
    arguments, frame, rows = options.parse_args(), covariates(), []
    methods = METHODS | ({"DoubleML": double_ml} if importlib.util.find_spec("doubleml") else {})
    for shape in SHAPES[1:2] if arguments.quick else SHAPES:
        for overlap in list(OVERLAPS)[1:] if arguments.quick else OVERLAPS:
            one = partial(results, list(methods.values()), arguments.learner, frame, shape, overlap)
            found = repeat(one, arguments, f"{shape}, {overlap}").transpose(1, 2, 0)
            rows.append([shape.capitalize(), overlap, *(cell(*each) for each in found)])
    table(f"DoubleML has the {arguments.learner} learner", ["Outcome", "Overlap", *methods], rows)
