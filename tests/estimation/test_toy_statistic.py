"""A new statistic in one file, as docs/contributing.md describes it."""

import numpy as np
import pytest

import balancing as bl
from balancing.estimation import ArmMean, Needs, Values, effect_question
from tests.helpers import TOY
from tests.partitions.comparing import parted, study


def variance_effect(fit, outcome, **options):
    """The difference between two arms in the outcome's variance."""
    inference = fit.internals.inference(**options)
    question = effect_question(inference.study, outcome, None, "difference")

    def statistic(study, weighting, rows):
        y, parts = question.y[rows], []
        for sign, arm in zip((1, -1), question.arms, strict=True):
            weights = weighting.of(study, arm)
            centre, _ = weights.mean(y)
            variance, slopes = weights.mean(sign * (y - centre) ** 2)  # its derivative in the centre is 0
            parts.append(ArmMean(arm, variance, [(weights, slopes)]))
        return Values(np.array([parts[0].value + parts[1].value]), lambda _: parts)

    adjusted = inference.adjusted(statistic, Needs(question.arms, question.y, is_bounded=True))
    return inference.errors(adjusted, question.name).estimate(0, question.arms, "difference")


@pytest.fixture(scope="module")
def people():
    data = study(300).reset_index(drop=True)
    return data.assign(school=data.index % 20)


def fitted(data):
    return bl.balance(data, "treat", TOY, bl.IPW(), sample_weights="s")


def test_the_weights_alone_give_the_weighted_variances(people):
    fit = fitted(people)
    control, treated = (np.cov(arm.y, aweights=fit.weights[arm.index], ddof=0) for _, arm in people.groupby("treat"))
    assert variance_effect(fit, "y", estimator="weighted").estimate == pytest.approx(treated - control)


def test_its_adjusted_and_clustered_error_is_that_of_finite_differences(people):
    def nudged(school, step):
        data = people.assign(s=people.s * np.exp(step * (people.school == school)))
        return variance_effect(fitted(data), "y", se="none").estimate

    totals = np.array([nudged(school, 1e-4) - nudged(school, -1e-4) for school in range(20)]) / 2e-4
    found = variance_effect(fitted(people), "y", se="linearized", cluster="school")
    assert (found.estimator, found.clusters) == ("adjusted", 20)
    assert found.se == pytest.approx(np.linalg.norm(totals) * np.sqrt(20 / 19 * 299 / 300), rel=1e-4)


def test_the_bootstrap_and_partitions_agree_with_it(people):
    fit = fitted(people)
    found, on_partitions = variance_effect(fit, "y"), variance_effect(fitted(parted(people)), "y")
    assert (on_partitions.estimate, on_partitions.se) == pytest.approx((found.estimate, found.se))
    assert variance_effect(fit, "y", se="bootstrap", draws=100).se == pytest.approx(found.se, rel=0.25)
