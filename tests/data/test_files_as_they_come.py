"""What users' files hold gives the right number, or a message whose advice leads to it."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import balancing as bl
from balancing.data import convert
from balancing.data.sentinels import sentinels_in
from tests.helpers import (
    PERIODS,
    TOY,
    assert_same_weights,
    clean_fit,
    cohort,
    dummies,
    entropy_weights,
    followed,
    point,
    raked,
    toy,
)


def message_of(call, *args, **options):
    with pytest.raises(bl.DataError) as error:
        call(*args, **options)
    return str(error.value)


def follow(message, pattern, **names):
    """Run the statement that a message advises."""
    exec(re.search(pattern, message)[0], names)


MASKING = r"data\[\S+\] = .*?\]\)\)"


def att_by_hand(data, y):
    X, is_treated = dummies(data), data.treat == 1
    weights = entropy_weights(X[~is_treated] - X[is_treated].mean())
    return y[is_treated].mean() - np.average(y[~is_treated], weights=weights)


@pytest.mark.parametrize("tiny", [1e-8, 1e-10, 1e-13, 1e-18, 1e-40, 5.4e-79])
def test_tiny_sampling_weights_give_the_result_of_zeros(tiny):
    data = toy(200).assign(s=np.where(np.arange(200) % 5, 1, tiny))
    rest = data[data.s == 1]
    X = np.column_stack([np.ones(len(rest)), rest.b, rest.flag])
    controls, treated = X[rest.treat == 0], X[rest.treat == 1]
    p = np.linalg.lstsq(controls.T, treated.mean(axis=0))[0]  # the least norm, which is Stable's if it is positive
    assert p.min() > 0
    expected = rest.y[rest.treat == 1].mean() - p @ rest.y[rest.treat == 0]
    fit = bl.balance(data, "treat", ["b", "flag"], bl.Stable(), sample_weights="s")
    assert point(fit, estimator="weighted") == pytest.approx(expected, abs=1e-6)
    assert ("below 1e-10 of the largest" in str(fit)) == (tiny < 1e-10)


def test_a_tiny_count_leaves_the_others_as_counts(data):
    counts, sample = np.resize([0, 2, 5], len(data)), toy(seed=1)
    tiny = bl.reweight(sample, data, TOY, bl.IPW(), target_weights=counts + 5.4e-79)
    assert_same_weights(tiny, bl.reweight(sample, data.loc[data.index.repeat(counts)], TOY, bl.IPW()))


def test_an_edit_to_the_array_under_a_frame_does_not_reach_the_fit(data):
    array = dummies(data).assign(treat=data.treat, y=data.y).to_numpy(copy=True)
    fit = bl.balance(pd.DataFrame(array, copy=False), 5, range(5))
    array[:] = 0
    found = [point(each, 6, estimator="weighted") for each in (fit, fit.refit(missing="drop"))]
    assert found == pytest.approx([att_by_hand(data, data.y)] * 2)


@pytest.mark.skipif(not convert.COPY_ON_WRITE, reason="older pandas needs the copy")
def test_a_large_frame_is_not_copied():
    array = np.zeros((convert.MOST_COPIED, 2), dtype=np.int8)
    assert np.shares_memory(convert.as_frame(pd.DataFrame(array, copy=False)).to_numpy(), array)


@pytest.mark.parametrize("kind", ["Polars table", "Arrow table", "Polars", "Arrow", "Arrow dictionary", "masked"])
def test_large_identifiers_stay_apart_beside_a_null(data, kind):
    sites, is_null = np.arange(len(data)) % 40, np.arange(len(data)) == 0
    table, ids = data.assign(s=1.0 * ~is_null), pa.array(2**60 + sites, mask=is_null)
    arrow = pa.Table.from_pandas(table).append_column("site", ids)
    table, cluster = {
        "Polars table": (pl.from_arrow(arrow), "site"),
        "Arrow table": (arrow, "site"),
        "Polars": (table, pl.Series(ids)),
        "Arrow": (table, ids),
        "Arrow dictionary": (table, ids.dictionary_encode(null_encoding="encode")),
        "masked": (table, np.ma.masked_array(2**60 + sites, is_null)),
    }[kind]
    fit = bl.balance(table, "treat", TOY, sample_weights="s")
    assert fit.effect("y", cluster=cluster).ci == pytest.approx(fit.effect("y", cluster=sites).ci)


@pytest.mark.parametrize("kind", ["float", "boolean", "text", "category"])
def test_the_advice_gives_the_mean_among_those_asked(kind):
    rng, n = np.random.default_rng(0), 1500
    is_young = rng.random(n) < 0.35
    is_asked, agrees = rng.random(n) < np.where(is_young, 0.1, 0.6), rng.random(n) < np.where(is_young, 0.9, 0.2)
    words = pd.Series(np.where(agrees, "Yes", "No"))
    answers = words.astype(kind) if kind == "category" else words if kind == "text" else pd.Series(agrees, dtype=kind)
    data = pd.DataFrame({"age": np.where(is_young, "young", "old"), "q": answers.where(is_asked)})
    fit = bl.reweight(data, target := {"age": {"young": 0.6, "old": 0.4}})
    found = fit.mean("q", where=eval(re.search(r"where=(\S+)", message_of(fit.mean, "q"))[1], {"data": data}))

    w = raked(data, target)
    mean = np.average(agrees[is_asked], weights=w[is_asked])
    # A ratio under post-stratification varies as its residuals do within the strata.
    scores = pd.Series(is_asked * (agrees - mean) / w[is_asked].sum())
    se = np.linalg.norm(w * (scores - scores.groupby(is_young).transform("mean")))
    assert found.estimate == pytest.approx(mean)
    assert found.se == pytest.approx(se, rel=0.02)


@pytest.mark.parametrize(("column", "code"), [("b", 999), ("b", -99), ("b", 5000), ("y", -999)])
def test_a_code_for_no_answer_is_named(data, column, code):
    is_coded = data.index % 33 == 1
    coded = data.assign(**{column: data[column].mask(is_coded, code)})
    with pytest.warns(bl.BalanceWarning, match=f"'{column}' is {code} in 13 rows") as record:
        point(bl.balance(coded, "treat", TOY))
    follow(str(record[0].message), MASKING, data=coded)
    assert coded[column].isna().tolist() == is_coded.tolist()


def test_a_code_is_named_in_every_design():
    data = cohort().assign(b=lambda rows: rows.b.mask(rows.index < 18, 999))
    for call in (
        lambda: bl.balance(data, "dose", TOY, estimand="ADRF"),
        lambda: bl.balance_over_time(data, ["treat", "again"], PERIODS),
        lambda: bl.reweight(data, {"b": 70}),
    ):
        with pytest.warns(bl.BalanceWarning, match="'b' is 999 in 18 rows"):
            call()


@pytest.mark.parametrize("n", [300, 30_000])
def test_which_values_are_codes(n):
    rng = np.random.default_rng(0)
    ages, earnings = rng.integers(18, 90, n), rng.lognormal(10, 1, n)
    ordinary = [
        earnings * (ages > 40),
        np.log1p(earnings * (ages > 40)),
        (2000 + ages // 4) * (ages > 40),
        np.minimum(earnings, 99_999),
        np.where(earnings > 150_000, 350_000, earnings),
        99 * (ages > 40),
        rng.negative_binomial(0.3, 0.05, n),
        rng.choice([0, 1, 10, 100], n),
        rng.integers(94, 100, n),
        np.append(ages, 999),
    ]
    assert [sentinels_in(each) for each in ordinary] == [{}] * len(ordinary)
    assert sentinels_in(np.append(ages, [998, 998, 999, 999, 999, np.nan])) == {998: 2, 999: 3}
    assert sentinels_in(np.append(ages % 5, [-9, -9, 99, 99]).astype("int8")) == {-9: 2, 99: 2}


def test_bytes_are_refused_in_every_role(data):
    data["raw"] = np.resize(np.array([b"", b"yes", b"no"], dtype=object), len(data))
    fit = bl.balance(data, "treat", TOY)
    for use in (
        lambda: bl.balance(data, "raw", TOY, estimand="ATE"),
        lambda: bl.balance(data.astype({"raw": "category"}), "treat", ["raw"]),
        lambda: bl.balance(data, "treat", TOY, by="raw"),
        lambda: bl.balance_over_time(data, ["treat", "raw"], [["a"], ["b"]]),
        lambda: fit.effect("raw"),
        lambda: fit.effect("y", cluster=data.raw.to_numpy("S3")),
        lambda: bl.reweight(data, {"raw": {"yes": 0.5, "no": 0.5}}),
        lambda: bl.reweight(data, {"group": {b"north": 0.5, b"south": 0.5}}),
        lambda: bl.reweight(data, data.assign(group=data.raw), TOY),
        lambda: bl.reweight(data, pd.DataFrame({"variable": [b"a"], "value": [0.1]})),
    ):
        assert re.search("holds bytes.*encoding=", message_of(use))


@pytest.mark.parametrize("mark", ["NA", ".", " "])
def test_the_advice_on_a_treatment_that_is_missing_as_text(data, mark):
    text = data.assign(treat=data.treat.map({0: "usual", 1: "drug"}).mask(data.index < 3, mark))
    message = message_of(bl.balance, text, "treat", TOY, treated="drug")
    assert f"It holds {mark!r}" in message
    options = eval(f"dict({re.search(r'na_values={.*?}', message)[0]})")
    reread = pd.read_csv(io.StringIO(text.to_csv()), keep_default_na=False, **options)
    follow(message, MASKING, data=text)
    for mended in (text, reread):
        fit = bl.balance(mended.dropna(subset=["treat"]), "treat", TOY, treated="drug")
        assert point(fit, estimator="weighted") == pytest.approx(att_by_hand(data[3:], data.y[3:]))


def in_words(flags, yes, no):
    return np.where(flags, np.resize(yes, len(flags)), np.resize(no, len(flags)))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("words", [(["YES"], ["no"]), (["Yes", "yes ", "YES"], ["No", "NO"])])
def test_yes_and_no_are_1_and_0(words, dtype):
    data = followed().assign(seen=lambda rows: rows.index % 9 > 0)
    flags = ["treat", "ill", "event", "seen"]
    text = data.assign(**{each: pd.Series(in_words(data[each], *words), dtype=dtype) for each in flags})
    fit = bl.balance(text, "treat", TOY)
    expected = att_by_hand(data, data.ill)
    assert point(fit, "ill", estimator="weighted") == pytest.approx(expected)
    assert fit.regress("ill ~ treat", estimator="weighted", se="none").estimate.iloc[1] == pytest.approx(expected)
    assert fit.mean("ill", "yes", se="none").estimate == pytest.approx(data.ill[data.treat == 1].mean())
    ours, theirs = (bl.balance(each, "treat", TOY, observed="seen") for each in (text, data))
    assert_same_weights(ours, theirs)
    ratios = [each.survival("time", "event", se="none").hazard_ratio().estimate for each in (ours, theirs)]
    assert ratios[0] == pytest.approx(ratios[1])


def test_yes_and_no_in_a_period():
    data = cohort()
    text = data.assign(again=in_words(data.again, ["Yes", "yes"], ["NO", "no"]))
    fits = [bl.balance_over_time(each, ["treat", "again"], PERIODS, bl.IPW()) for each in (text, data)]
    ours, theirs = (each.regress("end ~ treat + again", se="none").estimate.tolist() for each in fits)
    assert ours == pytest.approx(theirs)


def test_other_words_in_an_outcome_have_a_remedy():
    message = message_of(clean_fit("Entropy").effect, np.resize(["yes", "no", "unsure"], 400))
    assert re.search(r"'no', 'unsure', 'yes'.*\.map\(", message)


def test_one_error_lists_all_the_gaps(data):
    data = data.assign(s=1.0, site=data.flag)
    for count, column in enumerate(["s", "treat", "a", "site", "y"], 1):
        data[column] = data[column].mask((data.index >= 10 * count) & (data.index < 11 * count))
    lines = message_of(bl.balance, data, "treat", TOY, bl.ARB(), outcome="y", by="site", sample_weights="s").split("\n")
    patterns = ["sample_weights.* 1 row", "'treat'.* 2 rows", r"'a' \(3\)", "subgroup.* 4 rows", "'y'.* 5 rows"]
    assert all(re.search(pattern, line) for pattern, line in zip(patterns, lines, strict=True))
    assert "'y'" not in message_of(bl.balance, data, "treat", TOY, bl.ARB(), outcome="y", estimand="AO")
    assert "'y'" in message_of(bl.reweight, data, {"a": 0}, method=bl.ARB(), outcome="y")
    assert "'y'" in message_of(bl.compare, data, "treat", TOY, [bl.Entropy()], "y")
    assert "'y'" in message_of(bl.tune, data, "treat", TOY, bl.Entropy(), {"tolerance": [0]}, outcome="y")
    fit = bl.balance(data.dropna(subset="treat"), "treat", ["b"])
    assert re.search("(?s)'y'.*'a'.*'s'", message_of(fit.regress, "y ~ a + s"))
    assert re.search("(?s)'y'.*'site'", message_of(fit.survival, "y", "site"))


def test_dropping_advises_multiple_imputation(data):
    with pytest.warns(bl.BalanceWarning, match="multiple imputation.*bl.pool") as record:
        bl.balance(data.assign(a=data.a.mask(data.index < 20)), "treat", TOY, missing="drop")
    assert "indicator" not in str(record[0].message)
