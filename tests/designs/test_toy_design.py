"""A new design in one file, as docs/contributing.md describes it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.data import Study
from balancing.data.prepare import prepare
from balancing.designs import Design
from balancing.request import Request


@dataclass(frozen=True, eq=False)
class Transport(Design):
    """Weight a trial's arms to the people who did not take part. The treatment labels them as `outside`."""

    treatment: Hashable
    outside: Hashable

    def study(self, rows, covariates, sample_weights, missing):
        study = prepare(rows, self.treatment, covariates, "ATT", self.outside, sample_weights, missing, None)
        arms = tuple(group for group in study.groups if group != self.outside)
        target = replace(study.target, name="TATE", description="effect on those outside the trial")
        return replace(study, observed=arms, target=target)

    def adopt(self, study):
        return TransportStudy.of(study)


class TransportStudy(Study):
    def shows_target(self):
        return True

    def smd_denominator(self, labels):
        return "the SD outside the trial"


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    group = rng.choice(["control", "drug", "none"], 600)
    age = rng.normal(size=600) + 0.5 * (group == "none")
    y = age + (group == "drug") * (1 + age) + rng.normal(size=600)
    return pd.DataFrame({"group": group, "age": age, "y": np.where(group == "none", np.nan, y)})


@pytest.fixture(scope="module")
def fit(people):
    request = Request.of(data=people, design=Transport("group", "none"), covariates=["age"], method=bl.Entropy())
    return bl.Fit(request.run())


def test_its_tables_show_both_arms_at_the_target(fit, people):
    wanted = people.loc[people["group"] == "none", "age"].mean()
    means = fit.balance_table().loc["age", ["mean_treated_after", "mean_control_after", "mean_target_after"]]
    assert means.tolist() == pytest.approx([wanted] * 3, abs=1e-6)
    assert "the SD outside the trial" in " ".join(fit.report("I(age**2)").notes)


@pytest.mark.parametrize("options", [{}, {"se": "bootstrap", "draws": 20}])
def test_its_effect_is_a_contrast_of_three_arms(fit, people, options):
    three = bl.balance(people.fillna(0), "group", ["age"], bl.Entropy(), treated="none")
    found, expected = fit.effect("y", **options), three.effect("y", contrast=("drug", "control"), **options)
    assert found.estimand == "TATE"
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))
