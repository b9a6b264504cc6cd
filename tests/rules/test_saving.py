"""A saved rule predicts the same, holds no row, runs no code unasked, and opens in every later release."""

import datetime
import hashlib
import json
import os
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import balancing as bl
from balancing.rules.kinds import KINDS
from tests.helpers import TOY, cohort, fit_with, quietly, toy

SAVED = Path(__file__).parent / "saved"
FORMULA = "bs(a, df=4) + I((b - b.mean()) ** 2) + C(group, contr.sum)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rule.json"


def rewritten(path, change):
    """The file as another program might have written it, with a right checksum."""
    found = json.loads(change(path.read_text()))
    content = json.dumps({key: found[key] for key in ("parts", "rule")}, sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(found | {"checksum": hashlib.sha256(content.encode()).hexdigest()}))


def test_a_new_process_predicts_the_same(tmp_path):
    data, new = cohort(), cohort(seed=1)
    methods = bl.Tilting(), bl.Direct("inf"), bl.DCB(degree=2), bl.NAWT(alpha=1)
    fits = [fit_with(each, data, FORMULA, estimand="ATE", sample_weights="s") for each in methods]
    for number, fit in enumerate(fits):
        fit.save(tmp_path / f"{number}.json")
    new.to_parquet(tmp_path / "new.parquet")
    code = (
        "import numpy, pandas, balancing; rows = pandas.read_parquet('new.parquet');"
        "numpy.save('found', [balancing.load(f'{k}.json', trust=True).predict(rows) for k in range(4)])"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], cwd=tmp_path, check=True)
    with quietly():
        expected = [fit.predict(new) for fit in fits]
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", sorted(each.stem for each in SAVED.glob("*.json")))
def test_the_files_of_every_release_open(name):
    rows = pd.read_csv(SAVED / "rows.csv", parse_dates=["day"])
    rows["band"] = pd.cut(rows["b"], [-np.inf, 40, 70, np.inf])
    found = bl.load(SAVED / f"{name}.json", trust="code" in name).predict(rows)
    np.testing.assert_allclose(found, rows[name], rtol=1e-10, atol=1e-12)


def test_the_files_of_the_releases_have_every_kind_of_part():
    kinds = {kind for each in SAVED.glob("*.json") for kind in re.findall(r'"kind": "(.*?)"', each.read_text())}
    assert {name for name, each in KINDS.items() if each.is_part} <= kinds


def test_no_row_and_no_unused_column_is_in_the_file(path):
    sizes = []
    for n in 400, 4000:
        data = cohort(n).rename(index="person {}".format)
        data["email"] = pd.Categorical([f"private{number}@example.org" for number in range(n)])
        data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n), "D")
        data["group"] = pd.Categorical(data.group, ["north", "south", "west", "a private level"])
        data["salary"] = data.y.where(data.b > 20)
        formula = "a + b + group + dose + I(email.str.len()) + I(day.dt.month)"
        bl.balance(data, "treat", formula, sample_weights="s", constraints=[bl.MaxWeight(4)]).save(path)
        text = path.read_text()
        assert not re.search("private|person|2020|salary|response", text)
        numbers = np.array(re.findall(r"-?\d+\.\d+(?:e[-+]?\d+)?", text), dtype=float)
        cells = data[["a", "dose", "s", "y"]].to_numpy().ravel()
        assert len(numbers) > 20 and not np.isclose(numbers[:, None], cells, rtol=1e-9, atol=0).any()
        sizes.append(len(text))
    assert sizes[1] < 1.02 * sizes[0]


def test_a_target_of_one_row_is_not_in_the_file(path):
    data = cohort()
    row = data[["a", "dose"]].loc[[data["a"].abs().add(data["dose"].abs()).idxmin()]]
    bl.reweight(data, row, ["a", "dose"], sample_weights="s").save(path)
    digits = [f"{abs(value):.12e}".replace(".", "")[:7] for value in (*row.iloc[0], data["s"].max())]
    assert not any(each in path.read_text().replace(".", "") for each in digits)


@pytest.mark.parametrize(
    "levels",
    [
        pd.interval_range(0, 3),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, 3], "D"),
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        [datetime.time(hour) for hour in (1, 2, 3)],
        [Decimal("0.1"), Decimal("0.2"), 2**70],
        [("a", 1), 1.5, 'é "$\\<b>\U0001f600'],
    ],
    ids=["intervals", "timestamps", "periods", "durations", "dates", "times", "decimals", "mixed"],
)
def test_labels_of_any_usual_type(levels, path):
    data = toy()
    data[("odd", 1)] = pd.Categorical.from_codes(data.b % 3, pd.Index(list(levels), tupleize_cols=False))
    fit = bl.balance(data.rename(columns={"a": 0}), "treat", [0, ("odd", 1)])
    fit.save(path)
    np.testing.assert_allclose(bl.load(path).predict(data.rename(columns={"a": 0})), fit.weights, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "constraint", "message"),
    [
        (bl.KDB(), None, "kernel's pivots"),
        (bl.Energy(), None, "kernel's pivots"),
        (bl.Entropy(), bl.MaxKernelDistance(0.012), "kernel's pivots"),
        (bl.IPW(model=LogisticRegression()), None, "learner"),
        (bl.Entropy(), lambda arm: arm.gap("np.abs(a)") == 0, "declaration must be run again"),
    ],
    ids=["KDB", "Energy", "MaxKernelDistance", "learner", "declaration"],
)
def test_a_rule_that_needs_the_data_is_not_saved(method, constraint, message, path):
    with pytest.raises(bl.DataError, match=message):
        fit_with(method, toy(), constraints=constraint).save(path)
    assert not list(path.parent.iterdir())


def test_code_runs_only_under_trust(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    data = toy()
    bl.balance(data, "treat", "a * C(flag) + group").save(path)
    bl.load(path)
    bl.balance(data, "treat", "I(a**2)").save(path)
    rewritten(
        path, lambda text: text.replace('"text": "I(a ** 2)"', '''"text": "I(a + (open('ran', 'w').close() or 0))"''')
    )
    for trust in False, "no", None:
        with pytest.raises(bl.DataError, match="trust"):
            bl.load(path, trust=trust)
    assert not Path("ran").exists()
    bl.load(path, trust=True).predict(data)
    assert Path("ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2 .* Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "damaged"),
        (lambda text: text.replace('"balancing rule"', '"other"'), "no rule"),
        (lambda text: text.replace('"kind": "predictor"', '"kind": "os.system"'), "damaged"),
        (lambda text: text.replace('"exp"', '"load"'), "damaged"),
        (lambda text: text.replace('"part": 0', '"part": 999'), "damaged"),
        (lambda text: text.replace('"slopes"', '"other"'), "damaged"),
    ],
)
def test_a_file_that_we_did_not_write_is_refused(change, message, path):
    bl.balance(toy(), "treat", TOY).save(path)
    rewritten(path, change)
    with pytest.raises(bl.DataError, match=message):
        bl.load(path)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.floats(0, 1, exclude_max=True), st.binary(max_size=1), st.booleans())
def test_damage_is_refused_unless_it_changes_nothing(tmp_path_factory, where, byte, is_cut):
    whole, path = (SAVED / "version-1-entropy.json").read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    place = int(where * len(whole))
    path.write_bytes(damaged := whole[:place] + byte + (b"" if is_cut else whole[place + 1 :]))
    try:
        bl.load(path)
    except bl.DataError as error:
        assert re.search("damaged|Upgrade", str(error))
    else:
        assert json.loads(damaged) == json.loads(whole)


def test_saving_writes_the_whole_file_or_leaves_the_old_one(path, monkeypatch):
    fit = bl.balance(toy(), "treat", TOY)
    path.write_text("old")
    path.chmod(0o600)

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left.*rule.json"):
        patch.setattr(os, "fsync", full)
        fit.save(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]
    mode = path.stat().st_mode
    fit.save(str(path))
    assert list(path.parent.iterdir()) == [path] and path.stat().st_mode == mode
    assert repr(bl.load(path)) == "<Rule of Entropy for the ATT, on 'a', 'b', 'flag', 'group'>"
