import pickle
import subprocess
import sys

import numpy as np
import pytest

import balancing as bl
from tests.helpers import TOY, assert_same_weights, clean_fit, point


def test_a_fit_is_immutable():
    fit = clean_fit("IPW")
    with pytest.raises(AttributeError, match="immutable"):
        fit.weights = None
    for get in (lambda: fit.weights, lambda: fit.ess, lambda: fit.model.propensity):
        before, edited = get().copy(), get()
        edited.iloc[0] = -1
        assert get().equals(before)


def test_summary():
    text = str(clean_fit("IPW"))
    assert all(word in text for word in ("IPW(", "ATT", "effective", "SMD", "NEWTON"))


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        ((0, 1), {}, "ATT of treat\n"),
        ((False, True), {}, "ATT of treat\n"),
        ((0, 1), {"treated": 0}, "ATT of treat, with 0 as treated"),
        ((2, 1), {"treated": 1}, "ATT of treat, with 1 as treated"),
        (("pill", "drug"), {"treated": "drug", "estimand": "ATC"}, "ATC of treat, with 'drug' as treated"),
        (("lost", "seen"), {"treated": "seen", "estimand": "AO"}, "AO of treat, with 'seen' as observed"),
    ],
)
def test_the_summary_names_the_treated_label(data, labels, options, expected):
    assert expected in str(bl.balance(data.assign(treat=np.array(labels)[data.treat]), "treat", TOY, **options))


def test_labels_stay_text_in_html(data):
    data = data.assign(treat=np.where(data.treat, "<b>", "<i>"))
    fit = bl.balance(data, "treat", TOY, treated="<b>")
    for html in (fit._repr_html_(), fit.effect("y")._repr_html_()):
        assert "&lt;b&gt;" in html
        assert "<b>" not in html


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.effect("later"),
        lambda fit: fit.mean("later", 0),
        lambda fit: fit.effect("y", cluster="later"),
        lambda fit: fit.mean("y", 0, cluster="later"),
        lambda fit: fit.path("later", tolerance=[0]),
        lambda fit: fit.refit(method=bl.DCB(), outcome="later"),
    ],
)
def test_a_column_added_after_the_fit(data, ask):
    fit = bl.balance(data, "treat", TOY)
    data["later"] = data.y
    with pytest.raises(bl.DataError, match="'later' is not a column") as caught:
        ask(fit)
    assert str(caught.value).count("A Fit keeps the data as it was") == 1


def test_every_fit_survives_pickling(name):
    fit = clean_fit(name)
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy.effect("y").estimate, copy.effect("y").se) == pytest.approx((point(fit), fit.effect("y").se))
    assert list(copy.model) == list(fit.model)
    assert_same_weights(copy.refit(), fit, atol=1e-5)


def test_pickling_does_not_depend_on_what_the_users_script_imports(tmp_path):
    write = (
        "import multiprocessing, pickle; from scipy.special import expit; import balancing as bl;"
        "pickle.dump(bl.balance(bl.datasets.nsw(), 'treat', ['age'], bl.IPW()), open('fit', 'wb'))"
    )
    read = "import pickle; print(len(pickle.load(open('fit', 'rb')).model.propensity))"
    for code in (write, read):
        printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert printed.stdout.strip() == "445"


def test_a_fit_with_lambdas_works_in_another_process(data, tmp_path):
    fit = bl.balance(data, "treat", TOY, bl.Stable(0.05), solver="OSQP", constraints=[lambda arm: arm.w <= 2])
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = (
        "import pickle, balancing as bl; fit = pickle.load(open('fit', 'rb'));"
        "print(fit.refit(method=bl.Stable(0.06)).effect('y').estimate, fit.problems[0].solve('CLARABEL'))"
    )
    printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = [point(fit.refit(method=bl.Stable(0.06))), fit.problems[0].value]
    assert list(map(float, printed.stdout.split())) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "OSQP"])
def test_path_agrees_with_separate_fits(data, solver):
    fit = bl.balance(data, "treat", TOY, bl.Stable(0.3), solver=solver)
    value, tolerances = fit.problems[0].value, [0, 0.02, 0.04, 0.1, 0.01]
    path = fit.path("y", tolerance=np.array(tolerances))
    assert list(path) == ["tolerance", "ess", "max_asmd", "estimate", "min_ess"]
    for row, tolerance in zip(path.to_numpy(), tolerances, strict=True):
        alone = bl.balance(data, "treat", TOY, bl.Stable(tolerance))
        assert row == pytest.approx([tolerance, alone.ess[0], tolerance, point(alone), alone.ess.min()], abs=1e-4)
    assert fit.problems[0].value == value


def test_a_path_goes_on_past_an_infeasible_value(data):
    fit = bl.balance(data, "treat", TOY, bl.Stable(1), constraints=[bl.MaxWeight(1.2)])
    with pytest.warns(bl.BalanceWarning, match="At tolerance=0 "):
        assert fit.path(tolerance=[0, 1])["ess"].isna().tolist() == [True, False]


def test_a_path_of_a_method_that_learns_from_the_outcome():
    path = clean_fit("DCB").path(weight_penalty=[100, 1000])
    assert path["estimate"][0] == pytest.approx(point(clean_fit("DCB")))
    assert path["ess"].is_monotonic_increasing


@pytest.mark.parametrize("option", ["clustr", "outcome_model"])
def test_an_estimate_refuses_an_option_that_it_lacks(option):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{option}'"):
        clean_fit("IPW").regress("y ~ treat", **{option: None})
