"""Untidy data gives the result of the tidy data, or an error that names the cause."""

import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import (
    EXACT,
    METHODS,
    TOY,
    assert_same_weights,
    clean_fit,
    fit_with,
    point,
    quietly,
)


def reweighted(frame, covariates=TOY, **options):
    """The same rows through `reweight`: the controls, to the treated."""
    return bl.reweight(
        frame[frame.treat != 1], frame[frame.treat == 1].drop(columns="s", errors="ignore"), covariates, **options
    )


@pytest.fixture(params=[*METHODS, "reweight"])
def call(request):
    """Every way into the library."""
    if request.param == "reweight":
        return reweighted
    return lambda frame, covariates=TOY, **options: fit_with(METHODS[request.param], frame, covariates, **options)


def with_value(frame, column, value, rows=(5,)):
    values = frame[column].astype(object)
    values.iloc[list(rows)] = value
    return frame.assign(**{column: values})


SAME = {
    "extreme units": lambda d: d.assign(a=d.a * 1e9, flag=d.flag * 1e-9, b=d.b + 1e9),
    "units that would overflow": lambda d: d.assign(a=d.a * 1e170, b=d.b * 1e-170),
    "stray spaces": lambda d: d.assign(group=d.group.where(d.index % 3 > 0, " " + d.group + " ")),
    "two spellings of an accent": lambda d: d.assign(
        group=d.group.mask(d.group == "west", np.where(d.index % 2, "w\u00e9st", "we\u0301st"))
    ),
    "small dtypes": lambda d: d.astype({"b": "int8", "flag": bool, "group": "category"}),
    "nullable dtypes": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object).assign(b=d.b.map(Decimal)),
    "reordered and unused levels": lambda d: d.assign(group=pd.Categorical(d.group, ["west", "x", "south", "north"])),
    "text index": lambda d: d.set_axis([f"row {k % 7}" for k in d.index]),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
}


@pytest.mark.parametrize("change", SAME)
def test_same_weights(call, data, change):
    changed = SAME[change](data)
    snapshot = changed.copy(deep=True)
    fit = call(changed)
    assert_same_weights(fit, call(data), atol=2e-5)
    assert fit.weights.index.equals(changed.index) or call is reweighted
    pd.testing.assert_frame_equal(changed, snapshot)


BAD_COVARIATES = {
    "NaN": (lambda d: d.assign(a=d.a.mask(d.index < 3)), r"'a' \(3\).*missing="),
    "None": (lambda d: with_value(d, "group", None), r"'group' \(1\).*missing="),
    "blank": (lambda d: with_value(d, "group", " "), r"'group' \(1\).*missing="),
    "NA": (lambda d: d.assign(b=d.b.astype("Int64").mask(d.index < 2)), r"'b' \(2\).*missing="),
    "infinity": (lambda d: d.assign(a=d.a.mask(d.index == 1, np.inf)), r"'a' \(1\).*missing="),
    "thousands": (lambda d: d.assign(b=(d.b * 100.5).map("{:,.1f}".format)), r"'b'.*'\d,\d{3}\.\d'.*thousands="),
    "decimal comma": (lambda d: d.assign(b=d.b.map("{},5".format)), r"'b'.*'\d+,5'.*decimal="),
    "currency": (lambda d: d.assign(b=d.b.map("${}".format)), r"'b'.*'\$\d+'.*to_numeric"),
    "accounting": (lambda d: d.assign(b=d.b.map("({})".format)), r"'b'.*as text, such as '\(\d+\)'"),
    "wide digits": (lambda d: with_value(d, "a", "５．７"), r"'a'.*as text, such as '５．７'"),
    "one n/a": (lambda d: with_value(d, "a", "n/a"), r"'a'.*'n/a'.*na_values"),
    "one n/a in a flag": (lambda d: with_value(d.astype({"flag": str}), "flag", "n/a"), r"'flag'.*'n/a'"),
    "digits": (lambda d: d.astype({"b": str}), r"'b'.*to_numeric.*category"),
    "case": (lambda d: with_value(d, "group", "North"), r"'North', 'north'"),
    "text identifier": (lambda d: d.assign(a=[f"P-{k}x" for k in d.index]), r"'a' looks like an identifier"),
    "row counter": (lambda d: d.assign(a=d.index + 1000), r"'a' looks like an identifier"),
    "date": (lambda d: d.assign(a=pd.Timestamp("2020") + pd.to_timedelta(d.b, "D")), r"'a' holds dates.*days since"),
    "date as text": (lambda d: d.assign(a=d.b.map("20{}-01-31".format)), r"'a' holds dates"),
    "complex": (lambda d: d.assign(a=d.a + 1j), "'a' holds complex"),
    "lists": (lambda d: d.assign(a=[[1]] * len(d)), "'a' holds lists"),
    "capital": (lambda d: d.rename(columns={"a": "A"}), "Did you mean 'A'"),
    "misspelt": (lambda d: d.rename(columns={"group": "gruop"}), "Did you mean 'gruop'"),
    "duplicate label": (lambda d: pd.concat([d, d[["b"]]], axis=1), "2 columns labelled 'b'"),
}


@pytest.mark.parametrize("fault", BAD_COVARIATES)
def test_bad_covariates_are_named(call, data, fault):
    change, message = BAD_COVARIATES[fault]
    with pytest.raises(bl.DataError, match=message):
        call(change(data))


def test_a_category_is_always_a_factor(data):
    data["code"] = pd.Categorical(np.array(["1", "2", "Aa", "aa"])[data.index % 4])
    assert list(bl.balance(data, "treat", ["code"]).balance_table().index) == [
        f"code[{x}]" for x in ("1", "2", "Aa", "aa")
    ]


def test_int8_does_not_overflow(call, data):
    formula = "a + b + I(b**2) + b:flag"
    assert_same_weights(
        call(data.astype({"b": "int8", "flag": "int8"}), formula), call(data.astype({"b": float}), formula)
    )


def test_int8_does_not_overflow_in_polynomials(data):
    assert_same_weights(fit_with(bl.DCB(degree=2), data.astype({"b": "int8"})), fit_with(bl.DCB(degree=2), data))


def test_collinear_columns(name, method, data):
    data = data.assign(copy=data.a, total=data.a + data.b, other=1 - data.flag)
    fit = fit_with(method, data, [*TOY, "copy", "total", "other"])
    assert {"copy", "total", "other"} <= set(fit.balance_table().index)
    assert fit.effect("y").se == pytest.approx(clean_fit(name).effect("y").se, rel=0.3)
    if name in ("Entropy", "Stable", "Calibration", "own", "IPW", "CBPS", "NAWT"):
        assert_same_weights(fit, clean_fit(name))
        assert fit.effect("y").se == pytest.approx(clean_fit(name).effect("y").se)


def test_a_constant_is_skipped(call, data):
    with pytest.warns(bl.BalanceWarning, match="'same'.*constant") as record:
        fit = call(data.assign(same=np.where(data.flag, 0.3, 0.1 + 0.2)), ["same", *TOY])
    assert record[0].filename.endswith(("helpers.py", "test_untidy_input.py"))
    assert_same_weights(fit, call(data))


@pytest.mark.parametrize("name", [*EXACT, "IPW", "CBPS", "NAWT"])
@pytest.mark.parametrize("kind", ["level", "flag"])
def test_what_only_controls_have_gets_no_weight(method, data, kind):
    rare = (data.treat == 0) & (data.index % 11 == 0)
    data["extra"] = np.where(rare, "rare", np.where(data.index % 2, "odd", "even")) if kind == "level" else rare
    what = "level 'rare' of 'extra'" if kind == "level" else "values of 'extra'"
    with pytest.warns(bl.BalanceWarning, match=f"{rare.sum()} rows of .* got weight 0 for having {what}"):
        fit = fit_with(method, data, [*TOY, "extra"])
    assert what in repr(fit)
    assert (fit.weights[rare] == 0).all()
    assert fit.effect("y").se > 0


def test_wholly_empty_rows(call, data):
    padded = data.reindex([-1, *data.index, -2])
    with pytest.warns(bl.BalanceWarning, match="2 rows are wholly empty"):
        fit = call(padded)
    assert fit.weights[[-1, -2]].tolist() == [0, 0]
    assert_same_weights(fit.weights.drop([-1, -2]), call(data), atol=1e-5)
    assert fit.internals.estimate("y").estimate == pytest.approx(call(data).internals.estimate("y").estimate)


def test_missing_drop(call, data):
    gaps = data.assign(a=data.a.mask(data.index % 20 == 0), group=data.group.mask(data.index % 50 == 1))
    with pytest.warns(bl.BalanceWarning, match="target has changed"):
        fit = call(gaps, missing="drop")
    complete = call(gaps.dropna())
    assert_same_weights(fit.weights[complete.weights.index], complete, atol=1e-5)
    assert (fit.weights.drop(complete.weights.index) == 0).all()
    assert "28 rows dropped" in str(fit)


def test_missing_indicator(call, data):
    gaps = data.assign(a=data.a.mask(data.index % 10 == 0), group=data.group.mask(data.index % 10 == 1))
    by_hand = gaps.assign(a=gaps.a.fillna(gaps.a.mean()), group=gaps.group.fillna("z"), absent=gaps.a.isna())
    fit = call(gaps, missing="indicator")
    assert {"a[missing]", "group[missing]"} <= set(fit.balance_table().index)
    assert_same_weights(fit, call(by_hand, [*TOY, "absent"]), atol=1e-5)


def test_missing_values_in_formulas(data):
    gaps = data.assign(flag=data.flag.mask(data.index % 10 == 0))
    with pytest.raises(bl.DataError, match=r"'flag' \(40\)"):
        bl.balance(gaps, "treat", "a + I(flag * b)")
    table = bl.balance(gaps, "treat", "a + C(flag)", missing="indicator").balance_table()
    assert list(table.index) == ["a", "flag[0]", "flag[1]", "flag[missing]"]
    with pytest.raises(bl.DataError, match="np.log"):
        bl.balance(data, "treat", "np.log(a)")


@pytest.mark.parametrize("value", [None, np.nan, "n/a", " "])
def test_a_missing_treatment(method, data, value):
    with pytest.raises(bl.DataError, match=r"'treat' is missing in 1 row \(index 5\)"):
        fit_with(method, with_value(data, "treat", value), treated=1)


def test_a_missing_outcome(method, data):
    with pytest.raises(bl.DataError, match="missing or infinite in 4 rows.*'AO'"):
        fit_with(method, data.assign(y=data.y.mask(data.index < 4))).effect("y")


@pytest.mark.parametrize("covariates", [["a", "treat"], ["a", "y"], "a + I(y**2)", "a + C(treat)"])
def test_the_treatment_or_the_outcome_among_the_covariates(method, data, covariates):
    with pytest.raises(bl.DataError, match="among the covariates"), quietly():
        fit_with(method, data.assign(y=data.b / 50 + data.flag), covariates).effect("y")


@pytest.mark.parametrize("dtype", [bool, "boolean", float, "category", "Int64", object])
def test_treatment_dtypes(name, method, data, dtype):
    assert point(fit_with(method, data.astype({"treat": dtype}))) == pytest.approx(point(clean_fit(name)))


@pytest.mark.parametrize("labels", [(1, 2), ("usual care", "drug")])
def test_other_labels_need_treated(name, method, data, labels):
    data["treat"] = np.array(labels)[data.treat]
    with pytest.raises(bl.DataError, match="treated="):
        fit_with(method, data)
    expected = point(clean_fit(name))
    assert point(fit_with(method, data, treated=labels[1])) == pytest.approx(expected)
    swapped = fit_with(method, data, treated=labels[0], estimand="ATE" if name == "D2VD" else "atc")
    assert point(swapped) == pytest.approx(-expected, rel=1e-5)


@pytest.mark.parametrize("name", ["Entropy", "Stable", "Calibration", "own", "IPW", "CBPS", "NAWT"])
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_sampling_weights_repeat_rows(method, data, estimand):
    counts = np.resize([1, 2, 5], len(data))
    weighted = fit_with(method, data, estimand=estimand, sample_weights=counts)
    repeated = fit_with(method, data.loc[data.index.repeat(counts)], estimand=estimand)
    for estimator in ("weighted", "augmented", "wls", "horvitz_thompson"):
        assert point(weighted, estimator=estimator) == pytest.approx(point(repeated, estimator=estimator), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Above rank")
def test_sampling_weights_have_no_scale_and_zero_drops(call, data):
    data["s"] = np.resize([1.0, 2, 0, 3, 1.5], len(data))
    fit = call(data, sample_weights="s")
    for factor in (1e-12, 1e9):
        assert_same_weights(call(data.assign(s=data.s * factor), sample_weights="s"), fit, atol=1e-5)
    if call is not reweighted:
        assert_same_weights(fit.weights[data.s > 0], call(data[data.s > 0], sample_weights="s"), atol=1e-5)
    assert np.abs(fit.weights - call(data).weights).max() > 0.1
    for bad in (-1, np.nan, np.inf):
        with pytest.raises(bl.DataError, match="sample_weights"):
            call(data.assign(s=data.s.mask(data.index < 9, bad)), sample_weights="s")


def test_a_series_with_another_index_is_refused(call, data):
    with pytest.raises(bl.DataError, match="another index"):
        call(data, sample_weights=data.b[::-1])
    with pytest.raises(bl.DataError, match="another index"):
        call(data).internals.estimate(data.y[::-1])


def test_odd_labels(name, method, data):
    labels = {"a": 7, "b": "<b>é + $x_$</b>", "flag": "group[west]", "treat": "my <i>arm", "y": "<y>"}
    fit = fit_with(method, data.rename(columns=labels), [7, labels["b"], "group[west]", "group"], "my <i>arm", "<y>")
    assert_same_weights(fit, clean_fit(name), atol=1e-5)
    table = fit.balance_table()
    assert list(table.index) == [7, labels["b"], "group[west]", "group[north]", "group[south]", "group[west]'"]
    html = fit._repr_html_() + fit.effect("<y>")._repr_html_() + table._repr_html_()
    assert not any(tag in html for tag in ("<b>", "<i>", "<y>"))


def test_odd_labels_in_tolerances(data):
    data = data.rename(columns={"a": 7, "b": "x + $y"})
    table = bl.balance(data, "treat", [7, "x + $y", "flag"], bl.Stable({7: 0.1, "x + $y": 0.05})).balance_table()
    assert table["smd_after"].abs().tolist() == pytest.approx([0.1, 0.05, 0], abs=1e-8)


@pytest.mark.parametrize("size", [3, 1])
def test_a_tiny_target_arm(lalonde, size):
    data = lalonde.drop(lalonde.index[size:185])
    fit = bl.balance(data, "treat", ["age", "educ"])
    assert fit.balance_table()["smd_after"].abs().max() < 1e-6
    if size == 1:
        with pytest.warns(bl.BalanceWarning, match="Arm 1 has 1 row"):
            fit.effect("re78")


@pytest.mark.parametrize("size", [3, 1, 0])
@pytest.mark.parametrize("arm", [0, 1])
def test_tiny_arms_give_nan_only_for_the_error_of_one_row(method, data, arm, size):
    data = data.drop(data.index[data.treat == arm][size:])
    try:
        with quietly():
            fit = fit_with(method, data)
            effect = fit.effect("y", draws=10)
            assert np.isfinite([*fit.weights, effect.estimate]).all()
            assert np.isnan(effect.se) if size == 1 else np.isfinite(effect.se)
    except bl.BalancingError as error:
        assert f"{size} row" in str(error)


def test_a_small_effective_sample_warns(data):
    data.loc[data.treat == 1, "a"] = data.a[data.treat == 0].nlargest(3).mean()
    with pytest.warns(bl.BalanceWarning, match="arm 0 an effective sample size of"):
        bl.balance(data, "treat", ["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("treat;a;b\n1;2;3\n0;3;4\n", r"misread.*sep=';'"),
        ("treat\ta\n1\t2\n", r"'treat\\ta'.*misread.*sep="),
        ("My study,,\ntreat,a,b\n1,2,3\n", "misread.*skiprows"),
        ("My study\ntreat,a,b\n1,2,3\n", "misread.*skiprows"),
    ],
)
def test_a_misread_file_is_called_so(text, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(pd.read_csv(io.StringIO(text)), "treat", ["a"])


def test_polars_and_arrow(data):
    import polars
    import pyarrow

    for table in (polars.from_pandas(data), pyarrow.Table.from_pandas(data)):
        assert point(bl.balance(table, "treat", TOY)) == pytest.approx(point(clean_fit("Entropy")))


def test_later_edits_to_the_frame_do_not_reach_the_fit(data):
    fit = bl.balance(data, "treat", TOY)
    data.loc[:, "y"] = 0.0
    data.loc[:, "a"] = 1.0
    assert [point(fit), point(fit.refit(missing="drop"))] == pytest.approx([point(clean_fit("Entropy"))] * 2)


def test_formulas(lalonde):
    formula = "treat ~ age + I(age**2) + C(marr) + black:re74 + np.log1p(re75) + I(re75 == 0) + bs(educ, df=3)"
    table = bl.balance(lalonde, "treat", formula, bl.Stable({"I(age**2)": 0.01, "C(marr)": 0.02})).balance_table()
    assert list(table.index[:7]) == [
        "age",
        "I(age ** 2)",
        "marr[0]",
        "marr[1]",
        "black:re74",
        "np.log1p(re75)",
        "I(re75 == 0)",
    ]
    treated = lalonde[lalonde.treat == 1].astype({"age": float, "re74": float})
    means = table.loc[["I(age ** 2)", "black:re74"], "mean_treated_before"]
    assert means.tolist() == pytest.approx([(treated.age**2).mean(), (treated.black * treated.re74).mean()])
    assert table.loc["marr[1]", "smd_after"] == pytest.approx(-0.02)


def test_formulas_take_quoted_names_and_see_nothing_of_the_caller(data):
    outside = data.a  # noqa: F841
    with pytest.raises(bl.DataError, match="'outside' is not a column"):
        bl.balance(data, "treat", "b + I(outside)")
    with pytest.raises(bl.DataError, match="Cannot read the formula"):
        bl.balance(data, "treat", "a + (b")
    spaced = bl.balance(
        data.rename(columns={"a": "a b"}), "treat", "`a b` + I(`a b`**2) + {b / 2} + I(group == 'west')"
    )
    assert_same_weights(spaced, bl.balance(data.assign(west=data.group == "west"), "treat", "a + I(a**2) + b + west"))


def test_a_column_may_have_the_name_of_a_formulas_function(data):
    renamed = bl.balance(data.rename(columns={"a": "scale"}), "treat", "scale + I(scale**2) + center(b)")
    assert_same_weights(renamed, bl.balance(data, "treat", "a + I(a**2) + scale(b)"))


@pytest.mark.parametrize(("formula", "message"), [("a + a^2", "I\\(x"), ("C(flag, levels=[1, 2])", "Cannot evaluate")])
def test_formulas_that_would_lose_something_in_silence(data, formula, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(data, "treat", formula)


def wide(columns, rows=2000):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(treat=frame.index % 2, y=frame.x0 * 2, code=frame.index.astype("category"))


SUM = " + ".join(f"x{k}" for k in range(100))
PAST_A_LIMIT = {
    "degree": (100, 2000, SUM, {"method": bl.DCB(degree=4), "outcome": "y"}),
    "kernel rank": (2, 1_000_000, ["x0", "x1"], {"method": bl.KDB(rank=1_000_000)}),
    "formula power": (100, 2000, f"({SUM})**4", {}),
    "formula product": (100, 2000, SUM.replace("+", "*"), {}),
    "levels": (1, 20_000, ["code"], {}),
    "levels in a formula": (1, 20_000, "C(x0)", {}),
    "levels in code": (1, 6000, "C(x0 + 1)", {}),
    "crossed factors": (1, 1500, "code:C(x0)", {}),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_limits_are_checked_before_the_memory_is_taken(limit):
    columns, rows, covariates, options = PAST_A_LIMIT[limit]
    frame = wide(columns, rows)
    tracemalloc.start()
    try:
        with pytest.raises(bl.DataError, match=r"would take [\d,.]+ [MGT]B"):
            bl.balance(frame, "treat", covariates, **options)
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()
