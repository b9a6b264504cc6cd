"""The balance of other terms, and a paper's table."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import LALONDE, TOY, quietly, toy

ODD = "a_b & 5% <i>|"


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "ATO", "AO"])
def test_other_terms_have_the_table_that_a_fit_on_them_would(data, estimand):
    fit = bl.balance(data, "treat", ["a"], bl.IPW(), estimand=estimand, sample_weights=1 + data.flag)
    others = "I(a**2) + b:group + flag"
    expected = fit.refit(method=bl.Given(fit.weights), covariates=others).balance_table()
    pd.testing.assert_frame_equal(fit.balance_table(others), expected)


def test_other_terms_keep_the_rows_that_the_fit_kept(data):
    data.loc[:9, "a"] = np.nan
    data.loc[data.treat.iloc[10:].idxmax(), "group"] = "east"
    with quietly():
        fit = bl.balance(data, "treat", TOY, missing="drop", overlap="trim")
    pd.testing.assert_frame_equal(fit.balance_table(TOY), fit.balance_table())


def test_other_terms_after_reweight(data):
    target = toy(seed=1)
    table = bl.reweight(data, target, ["a"]).balance_table("I(b**2)")
    assert table.mean_target_after.iloc[0] == pytest.approx((target.b**2).mean())
    fit = bl.reweight(data, {"a": 0.1, "b": 60})
    pd.testing.assert_frame_equal(fit.balance_table(["b"]), fit.balance_table().loc[["b"]])
    with pytest.raises(bl.DataError, match="'flag'"):
        fit.balance_table(["b", "flag"])


def test_gaps_and_bad_terms(data):
    fit = bl.balance(data.assign(z=data.b.where(data.index >= 40)), "treat", ["a"])
    assert fit.balance_table(["z"], missing="indicator").filled.to_dict() == {"z": 0.1, "z[missing]": 0}
    for covariates, missing, message in [
        (["z"], None, r"'z' \(40\). Pass missing='indicator'"),
        (["z"], "drop", "missing must be one of"),
        (None, "indicator", "does nothing without"),
        (["treat"], None, "among the covariates"),
        (["B"], None, "Did you mean 'b'"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            fit.balance_table(covariates, missing=missing)


def test_the_reports_cells_are_pandas_own(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE)
    report, arms = fit.report(labels={"age": "Age", "treat = 1": "Trained"}), lalonde.groupby("treat")
    assert "the SD of the arm Trained" in " ".join(report.notes)
    rows, mean, sd = {row[0]: row[1:] for row in report.rows}, arms[LALONDE].mean(), arms[LALONDE].std()
    assert report.header == ("", *("Trained", "treat = 0", "SMD") * 2)
    assert rows["Rows"] == ("185", "15,992", "") * 2
    assert rows["Effective size"][4] == f"{fit.weights[185:].sum() ** 2 / (fit.weights[185:] ** 2).sum():.1f}"
    assert rows["re74"][:2] == tuple(f"{mean.re74[arm]:,.0f} ({sd.re74[arm]:,.0f})" for arm in (1, 0))
    assert rows["Age"][2] == f"{(mean.age[1] - mean.age[0]) / sd.age[1]:.3f}"
    share, other = mean.black[1], mean.black[0]
    smd = (share - other) / np.sqrt(share * (1 - share))
    assert rows["black"] == (f"{share:.1%}", f"{other:.1%}", f"{smd:.3f}", f"{share:.1%}", f"{share:.1%}", "0.000")
    with pytest.raises(bl.DataError, match="Did you mean 'age'"):
        fit.report(labels={"Age": "Years"})


def test_the_report_states_its_denominator(data):
    fits = {
        "the SD of the arm treat = 1": bl.balance(data, "treat", TOY),
        "the SD of the arm treat = 0": bl.balance(data, "treat", TOY, estimand="ATC"),
        "the root of the mean of the arms' variances": bl.balance(toy(arms=3), "treat", TOY, estimand="ATE"),
        "the target's SD": bl.reweight(data, toy(seed=1), TOY),
        "the sample's SD": bl.reweight(data, {"a": 0.1, "flag": 0.5}),
    }
    for denominator, fit in fits.items():
        for text in fit.report().to_latex(), fit.report().to_markdown(), " ".join(repr(fit.report()).split()):
            assert f"divided by {denominator}" in text
            assert "A 0/1 column" in text


@pytest.fixture
def odd(data):
    data = data.rename(columns={"a": ODD, "b": "[x]\n$y$ \\ *z* --", "treat": "<b>t_1"})
    return bl.balance(data, "<b>t_1", list(data.columns[:4])).report()


def test_labels_stay_text_in_html(odd):
    table = ElementTree.fromstring(odd.to_html())
    assert {each.tag for each in table.iter()} == {"table", "thead", "tbody", "tfoot", "tr", "th", "td"}
    assert [tuple(cell.text or "" for cell in row) for row in table.find("tbody")] == list(odd.rows)


def test_labels_stay_text_in_markdown(odd):
    lines = odd.to_markdown().split("\n\n")[0].splitlines()
    assert [len(re.findall(r"(?<!\\)\|", line)) for line in lines] == [8] * (2 + len(odd.rows))
    assert lines[4].startswith(r"| a\_b &amp; 5% &lt;i&gt;\| |")
    assert lines[5].startswith(r"| \[x\] &#36;y&#36; \\ \*z\* -- |")
    assert "<" not in odd.to_markdown()


def test_labels_stay_text_in_latex(odd):
    text = odd.to_latex()
    assert r"a\_b \& 5\% \textless{}i\textgreater{}\textbar{} & " in text
    assert r"{[}x{]} \$y\$ \textbackslash{} {*}z{*} -{}- & " in text
    assert not re.search(r"(?<!\\)[_%#]|[<>|]", text)
    rows = [line for line in text.splitlines() if line.endswith(r"\\")][1:]
    assert [len(re.findall(r"(?<!\\)&", line)) for line in rows] == [6] * (1 + len(odd.rows))


def test_the_rows_with_weight_do_not_depend_on_the_solver(lalonde):
    fit = bl.balance(lalonde.iloc[:1500], "treat", LALONDE, bl.Stable(0.05))
    assert fit.refit(solver="CLARABEL").report().rows[0] == fit.report().rows[0]
    assert fit.report().rows[0][-2] == f"{np.count_nonzero(fit.weights.iloc[185:]):,}"
