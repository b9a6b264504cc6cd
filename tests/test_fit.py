import pickle
import subprocess
import sys

import numpy as np
import pytest

import balancing as bl
from tests.support import TOY, assert_same_weights, clean_fit, point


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
    assert list(path) == ["tolerance", "ess", "max_asmd", "estimate"]
    for row, tolerance in zip(path.to_numpy(), tolerances, strict=True):
        alone = bl.balance(data, "treat", TOY, bl.Stable(tolerance))
        assert row == pytest.approx([tolerance, alone.ess[0], tolerance, point(alone)], abs=1e-4)
    assert fit.problems[0].value == value


def test_a_path_goes_on_past_an_infeasible_value(data):
    fit = bl.balance(data, "treat", TOY, bl.Stable(1), constraints=[bl.MaxWeight(1.2)])
    with pytest.warns(bl.BalanceWarning, match="At tolerance=0 "):
        assert fit.path(tolerance=[0, 1])["ess"].isna().tolist() == [True, False]


def test_a_path_of_a_method_that_learns_from_the_outcome():
    path = clean_fit("DCB").path(weight_penalty=[100, 1000])
    assert path["estimate"][0] == pytest.approx(point(clean_fit("DCB")))
    assert path["ess"].is_monotonic_increasing
