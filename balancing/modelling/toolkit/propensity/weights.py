"""From a logistic model to inverse probability weights."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from balancing.data import Study, overridable
from balancing.errors import DataError, SolveError, counted
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.toolkit.propensity.logit import Logit, arm_powers, log_slope, power, tilt
from balancing.modelling.weighting import Estimated, Weighting, by_arm
from balancing.support.arrays import Array, gram, padded
from balancing.support.symmetric import independent

VANISHING = 1e-4  # a separated row's weight below this is on its way to 0


class OneModel(dict[Hashable, Estimated]):
    """The arms' weights, if each is 1 over a probability from one model. `limit` clips its log odds."""

    def __init__(self, arms: Mapping[Hashable, Estimated], model: Logit, limit: float):
        super().__init__(arms)
        self.model, self.limit = model, limit

    @cached_property
    def _log_slopes(self) -> Array:
        study, eta = self.model.study, self.model.eta
        slopes = study.zeros()
        for arm, p in self.items():
            slopes[p.rows] = log_slope(eta[p.rows], *arm_powers(study, arm))
        return slopes * (np.abs(eta) <= self.limit)  # a clipped score does not move

    def of_logs(self, u: Array) -> Array:
        """The influence of all the weights' logarithms at once, which takes one pass over the rows."""
        return self.model.influence(u * self._log_slopes)


def in_user_units(study: Study, beta: Array) -> pd.Series:
    """The coefficients by term, in the covariates' own units."""
    beta = _against_reference_levels(study, beta)
    slopes = beta[1:] / study.scaling.scale
    intercept = "intercept" if "intercept" not in study.names else "(intercept)"
    names = pd.Index([intercept, *study.names], name="term", tupleize_cols=False)
    return pd.Series(np.append(beta[0] - slopes @ study.scaling.centre, slopes), names, name="coefficient")


def _against_reference_levels(study: Study, beta: Array) -> Array:
    """The same model, with 0 for each factor's first level and for any other term that earlier ones determine."""
    products = gram(study.lean_design, study.zeros() + 1)
    covariates = {column: index for index, column in enumerate(dict.fromkeys(study.columns))}
    ranked = sorted(range(len(study.terms)), key=lambda index: (covariates[study.terms[index].column], -index))
    order = np.append(0, np.add(ranked, 1))
    kept = np.zeros(len(beta), dtype=bool)
    kept[order] = independent(products[np.ix_(order, order)])
    aliases = np.linalg.solve(products[np.ix_(kept, kept)], products[np.ix_(kept, ~kept)])
    result = np.zeros_like(beta)
    result[kept] = beta[kept] + (aliases * (np.abs(aliases) > 1e-9)) @ beta[~kept]  # a lasso's zeros stay exact
    return result


def inverse_probability(models: Logit | Mapping[Hashable, Logit], clip: float | None = None) -> Weighting:
    """Turn fitted propensity models into inverse probability weights, as the result that a method's `weigh` returns.

    With π the probability of treatment, the ATE gives a treated row 1/π and a control 1/(1 − π). The ATT gives a
    control π/(1 − π). In general a weight is the target's density over the probability of being in the row's own arm.

    Args:
        models: One model, or a mapping from each reweighted arm's label to a model of its own.
        clip: Keep the probabilities between `clip` and 1 − `clip`.
    """
    if isinstance(models, Logit):
        models = dict.fromkeys(models.study.reweighted, models)
    study = next(iter(models.values())).study
    if study.lost:
        raise DataError("inverse_probability() does not allow for observed=. Call it through in_stages().")
    limit = np.inf if clip is None else np.log((1 - clip) / clip)  # of the log odds
    arms: dict[Hashable, Estimated] = {}
    for arm, model in models.items():
        separated = model.separated([arm]) & (clip is None)
        weights = powered_weights(model, study.groups[arm], arm_powers(study, arm), limit, separated)
        arms[arm] = replace(weights, rule=partial(model.rule, arm, limit))
    first = next(iter(models.values()))
    target = modelled_target(study, first, limit)
    distinct = models if len(set(map(id, models.values()))) > 1 else {study.treated: first}
    shown = {
        "propensity": lambda: by_arm(
            {arm: study.by_row(expit(np.clip(each.eta, -limit, limit)), "propensity") for arm, each in distinct.items()}
        ),
        "coefficients": lambda: by_arm({arm: in_user_units(study, each.beta) for arm, each in distinct.items()}),
    }
    notes = () if clip is None else clipping_notes(study, np.abs(first.eta) > limit, clip)
    if len(distinct) == 1 and tilt(study) == (0, 0):
        arms = OneModel(arms, first, limit)
    return Weighting(arms, target, model=shown, notes=notes)


def clipping_notes(study: Study, clipped: Array, clip: float | None) -> tuple[str, ...]:
    """A note on how many rows' probabilities were clipped, or no note if none were."""
    count, rows = np.count_nonzero(clipped[study.sampled]), len(clipped[study.sampled])
    return (f"clip={clip:g} changed the propensity of {counted(count, 'row')}, of {rows:,}.",) if count else ()


@overridable
def modelled_target(study: Study, model: Logit, limit: float) -> Estimated | None:
    """The weights of the target's rows, if they depend on the model. `limit` clips the log odds."""
    return None


def powered_weights(
    model: Logit, rows: slice, powers: tuple[float, float], limit: float, separated: Array | None
) -> Estimated:
    """Weights that are π^a (1 − π)^b on some rows, for the `powers` (a, b). `limit` clips the log odds."""
    study = model.study
    eta = model.eta if limit == np.inf else np.clip(model.eta, -limit, limit)
    p = power(eta[rows], *powers)
    if separated is not None and separated.any():
        p[separated[rows] & (p < VANISHING)] = 0  # the limit that the solver was heading for
    if study.weights is not None:
        p *= study.weights[rows]
    p /= target_mass(study, eta).sum()
    if not 0 < p.sum() < np.inf:
        raise SolveError("The propensity model gives infinite or vanishing weights: the arms barely overlap.")

    def influence(u: Array) -> Array:
        """Each row's influence on Σ p u: directly, by the target's total, and by the model."""
        mass = target_mass(study, eta)
        through_total = -(p @ u) * mass / mass.sum()
        direct = padded(p * u, rows, study.size)
        direct[study.target_rows] += through_total
        gradient = target_gradient(study, eta, through_total)
        gradient[rows] += p * u * log_slope(eta[rows], *powers)
        return direct + model.influence(gradient * (eta == model.eta))  # a clipped score does not move

    def leverage() -> Leverage:
        return model.sandwich.leverage(rows, p, log_slope(eta[rows], *powers) * (eta[rows] == model.eta[rows]))

    return Estimated(rows, p, model.derivative(influence, leverage))


@overridable
def target_mass(study: Study, eta: Array) -> Array:
    """The target rows' weights before they are scaled."""
    rows = study.target_rows
    return np.ones_like(eta[rows]) if study.weights is None else study.weights[rows]


@overridable
def target_gradient(study: Study, eta: Array, slopes: Array) -> Array:
    """The derivative in each row's log odds of something that has these slopes in the logarithms of `target_mass`."""
    return study.zeros()
