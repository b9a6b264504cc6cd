import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import TOY, assert_same_weights, numbers


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO", "AO"])
def test_a_fits_own_weights_give_its_table_and_its_fixed_error(data, estimand):
    fit = bl.balance(data, "treat", TOY, bl.IPW(), estimand=estimand, sample_weights=1 + data.flag)
    given = fit.refit(method=bl.Given(fit.weights * 1e-12))
    assert_same_weights(given, fit)
    pd.testing.assert_frame_equal(given.balance_table(), fit.balance_table())
    found = given.internals.estimate("y")
    assert (found.se_method, found.scope) == ("fixed", "")
    np.testing.assert_allclose(numbers(found), numbers(fit.internals.estimate("y", se="fixed")))


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO"])
@pytest.mark.parametrize("options", [{}, {"sample_weights": "b"}], ids=str)
def test_lost_outcomes_leave_the_weighted_means_of_the_rest(people, estimand, options):
    fit = bl.balance(people, "treat", TOY, bl.Given("s"), estimand=estimand, observed="seen", **options)
    control, treated = (
        np.average(rows[["y", "a"]], axis=0, weights=rows.s) for _, rows in people[people.seen].groupby("treat")
    )
    assert fit.effect("kept", estimator="weighted").estimate == pytest.approx(treated[0] - control[0])
    assert fit.balance_table().mean_control_after["a"] == pytest.approx(control[1])
    assert np.isfinite(fit.effect("kept").se)
    assert estimand in str(fit)


def test_a_label_or_an_array_that_is_changed_later(data):
    w = bl.balance(data, "treat", TOY).weights.to_numpy().copy()
    by_label, by_array = (bl.balance(data.assign(w=w), "treat", TOY, bl.Given(each)) for each in ("w", w))
    w[:] = 1
    assert by_label.effect("y", se="bootstrap", draws=20) == by_array.effect("y", se="bootstrap", draws=20)
    assert (repr(by_label.method), repr(by_array.method)) == ("Given('w')", "Given")


def test_weights_that_vary_in_the_target_are_kept_and_reported(data):
    ate = bl.balance(data, "treat", TOY, estimand="ATE")
    given = bl.balance(data, "treat", TOY, bl.Given(ate.weights))
    assert given.effect("y").estimate == pytest.approx(ate.effect("y").estimate)
    assert "made for another estimand" in repr(given)
    assert "for arm 1 under its given weights" in repr(given.effect("y"))


def test_bad_input_is_named(data):
    ones = pd.Series(1.0, data.index)
    for weights, options, message in [
        (ones.where(data.index > 1, -1), {}, "negative in 2 rows"),
        (ones.where(data.index > 0), {}, "missing or infinite in 1 row"),
        (ones * data.treat, {}, "all 0 in arm 0"),
        (ones[::-1], {}, "another index"),
        (np.ones(3), {}, "shape"),
        ("w", {}, "not a column"),
        (ones, {"constraints": bl.MaxWeight(3)}, "cannot honour constraints"),
        (ones, {"solver": "OSQP"}, "solves no problem"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            bl.balance(data, "treat", TOY, bl.Given(weights), **options)
