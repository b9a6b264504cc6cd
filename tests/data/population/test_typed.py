"""A target as it is typed or saved gives the clean result, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import assert_same_weights, poll, share_of

CLEAN = {"sex": {"F": 0.512, "M": 0.488}, "years": {"mean": 48.5, "sd": 15}, "wt": 2.1}
LONG = "variable,level,value\nsex,F,51.2%\nsex,M,48.8%\nyears,mean,48.5\nyears,sd,15\nwt,,2.1\n"


@pytest.fixture
def sample():
    return poll()


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "table",
    [
        read(LONG),
        read(LONG, dtype="category"),
        read(LONG).convert_dtypes(),
        read(LONG).iloc[::-1, ::-1].assign(source="census"),
        read(LONG).set_index(["variable", "level"])["value"],
        read(LONG).set_axis(["Characteristic", "Category", "Share"], axis=1),
        read(read(LONG).set_axis(["name", " Level", "VALUE"], axis=1).to_csv()),
        read(LONG.replace(",", ";").replace(".", ","), sep=";"),
        read(LONG.replace("\nsex,M", "\n,M").replace("\nwt", "\n,,\n wt ")),
        read(LONG.replace("sex,F", "sex,,100%\n,f").replace("sex,M", ", m ")),
        read(LONG.replace("years,mean", "years,")),
        read(LONG + "sex,Total,100%\n"),
    ],
)
@pytest.mark.parametrize("covariates", [None, ["wt", "sex", "years"]])
def test_a_long_table(sample, table, covariates):
    before = table.copy()
    fit = bl.reweight(sample, table, covariates)
    assert_same_weights(fit, bl.reweight(sample, CLEAN))
    assert fit.balance_table(["wt"]).mean_target_after.tolist() == pytest.approx([2.1])
    assert table.equals(before)


def test_other_tables(sample):
    crossed = read("variable,level,value\nsex:age,F:young,1\nsex:age,F:old,2\nsex:age,M:young,3\nsex:age,M:old,4\n")
    assert share_of(bl.reweight(sample, crossed), sample.age == "old") == pytest.approx(0.6)
    assert share_of(bl.reweight(sample, read("variable,mean\nyears,50\n")), sample.years) == pytest.approx(50)
    assert share_of(bl.reweight(sample, sample.sex[:10].value_counts()), sample.sex == "F") == pytest.approx(
        np.mean(sample.sex[:10] == "F")
    )
    assert_same_weights(bl.reweight(sample, {"sex": sample.value_counts(["sex"])}), np.ones(len(sample)))
    rows = pd.DataFrame({"variable": ["sex", "age"], "level": [1, 2], "value": [3, 3]})
    named_alike = sample.assign(level=sample.wt)
    assert share_of(bl.reweight(named_alike, rows, ["level"]), sample.wt) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (read(LONG + "sex,F,3%\n"), "two lines for 'sex' = 'F'"),
        (read(LONG).assign(level=None), "two lines for 'sex' without a level"),
        (read(LONG + "Source: census,,\n"), "no figure for 'Source: census'"),
        (read(LONG.replace("48.8%", "")), "'sex' = 'M' must be a finite number"),
        (read(LONG.replace("48.8%", "40 (48.8%)")), r"not '40 \(48.8%\)'"),
        (read(LONG.replace("sex,M", "sex,None")), "keep_default_na"),
        (read(LONG.replace("years", "Years")), "Did you mean 'years'"),
        (read(LONG.replace("sex,F", ",F")), "first line .* no variable"),
        (read(LONG.replace(",", ";")), "sep=';'"),
        (read("Census 2020,,\n" + LONG), "skiprows"),
        (read(LONG).rename(columns={"value": "n"}).assign(percent=1), "needs the columns 'variable', 'level', 'value'"),
    ],
)
def test_a_bad_long_table(sample, table, message):
    with pytest.raises(bl.DataError, match=message):
        bl.reweight(sample, table)


@pytest.mark.parametrize(
    "figures",
    [
        ("51.2%", "48.8%"),
        (" 51.2 %", 48.8),
        ("51.2%", 0.488),
        ("51,2\u00a0%", "48,8\u00a0%"),
        ("５１．２％", "48.8"),
        ("0,512", "0,488"),
        ("1,024", "976"),
        ("5,120,000", "4,880,000"),
        ("5.120.000", "4.880.000"),
        ("1.024.000", "976.000"),
        ("5\u202f120\u202f000", "4'880'000"),
        ("5.12e6", np.int32(4_880_000)),
    ],
)
def test_numbers_as_text(sample, figures):
    fit = bl.reweight(sample, {"sex": dict(zip("FM", figures, strict=True))})
    assert share_of(fit, sample.sex == "F") == pytest.approx(0.512)


def test_a_mean_as_text(sample):
    sample["female"] = sample.sex == "F"
    fit = bl.reweight(sample, {"female": "51.2%", "years": "48,5"})
    assert [share_of(fit, sample.female), share_of(fit, sample.years)] == pytest.approx([0.512, 48.5])
    for target, message in ({"years": "48,500"}, "may mean 48500 or 48.5"), ({"years": "48%"}, "may mean 48 or 0.48"):
        with pytest.raises(bl.DataError, match=message):
            bl.reweight(sample, target)


INTERVALS = pd.IntervalIndex.from_breaks([17, 39, 90])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["Female", "Male"], ["FEMALE", " male"]),
        (["18-29", "30 or more"], ["18 – 29", "30  or More"]),
        ([1, 2], ["1", "2"]),
        ([1.0, 2.5], ["1.0", "2.50"]),
        (["1", "2"], [1, 2.0]),
        (["01", "02"], [1, 2]),
        ([True, False], ["TRUE", "false"]),
        (["True", "False"], [True, False]),
        (list(INTERVALS), ["(17, 39]", "(39,90]"]),
    ],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_levels_in_another_case_spacing_or_type(sample, ours, theirs, dtype):
    sample["g"] = pd.Series([ours[k] for k in 1 * (sample.sex == "M")], dtype=dtype)
    rows = pd.DataFrame({"g": pd.Series([theirs[0], *[theirs[1]] * 3], dtype=dtype)})
    for target in {"g": dict(zip(theirs, (25, 75), strict=True))}, rows:
        assert share_of(bl.reweight(sample, target, "C(g)"), sample.sex == "F") == pytest.approx(0.25)
    assert rows.g.tolist() == [theirs[0], *[theirs[1]] * 3]


def test_a_flag_that_the_target_has_as_text(sample):
    sample["female"] = 1 * (sample.sex == "F")
    fit = bl.reweight(sample, pd.DataFrame({"female": ["1", "0", "0", "0"]}), ["female"])
    assert share_of(fit, sample.female) == pytest.approx(0.25)


def test_levels_that_could_be_two(sample):
    sample["gene"] = pd.Categorical(np.where(sample.sex == "F", "Aa", "aa"))
    assert share_of(bl.reweight(sample, {"gene": {"Aa": 30, "aa": 70}}), sample.sex == "F") == pytest.approx(0.3)
    bl.reweight(sample, {"gene": {"AA": 0, "Aa": 30, "aa": 70}})
    with pytest.raises(bl.DataError, match="'AA' of 'gene'.* could be any of 'Aa', 'aa'"):
        bl.reweight(sample, {"gene": {"AA": 30, "aa": 70}})
    with pytest.raises(bl.InfeasibleError, match="level 'AA' of 'gene'"):
        bl.reweight(sample, pd.DataFrame({"gene": ["AA", "aa"]}), ["gene"])
    with pytest.raises(bl.DataError, match="'F', 'f' of 'sex' could each be the sample's 'F'"):
        bl.reweight(sample, {"sex": {"F": 30, "f": 20, "M": 50}})
    with pytest.raises(bl.DataError, match="differ only in case"):
        bl.reweight(sample, pd.DataFrame({"sex": ["F", "f", "M"]}), ["sex"])


@pytest.mark.parametrize(
    "target",
    [
        {"region": {"north": 30, "soth": 45, "west": 25}},
        {("region", "sex"): {("north", "F"): 50, ("soth", "M"): 50}},
        pd.DataFrame({"region": ["north", "soth", "west"], "sex": list("FMF")}),
    ],
)
def test_a_mistyped_level_gets_the_nearest(sample, target):
    covariates = ["region", "sex"] if isinstance(target, pd.DataFrame) else None
    with pytest.raises(bl.InfeasibleError, match="'soth' of 'region'.*Did you mean 'south'"):
        bl.reweight(sample, target, covariates)


def test_a_total_that_is_not_the_sum_is_a_level_like_any_other(sample):
    with pytest.raises(bl.DataError, match="level 'Total' of 'region'"):
        bl.reweight(sample, {"region": {"north": 300, "south": 450, "Total": 1000}})
    sample["sex"] = sample.sex.replace("M", "All")
    assert share_of(bl.reweight(sample, {"sex": {"F": 50, "all": 50}}), sample.sex == "F") == pytest.approx(0.5)
