"""The blocks on the workers are the rows of the study in memory, and the rest of the study is the same too."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

from balancing.data import coding, schema
from balancing.designs import Population, Treatment
from balancing.methods import Entropy
from balancing.partitions.preparation import prepare
from balancing.request import Request
from tests.helpers import TOY
from tests.partitions.comparing import heard, parted, study


def untidy(n=500, seed=0):
    """Sorted, so that the partitions differ in their levels."""
    data = study(n, seed).sort_values("group", kind="stable")
    rows = np.arange(n)
    return data.assign(
        gappy=data.a.mask(rows % 11 == 0),
        kind=pd.Series(["p", "q", None, "r"] * (n // 4), data.index).mask(rows < 60, "p"),
        region=np.where(data.group == "north", "up", "down"),
        state=np.where(rows < 300, "SD", "ND"),
        code=data.b.mask(rows % 250 == 1, 999),
        s=data.s.mask(rows % 50 == 3, 0),
    )


PEOPLE = untidy(600, seed=1)
SHARES = {"north": 0.33, "south": 0.33, "west": 0.34}
CASES = {
    "dropped": (Treatment("treat", "ATE"), ["gappy", "kind", "code"], "drop"),
    "filled": (Treatment("treat", treated=0), "gappy * kind + group:b + I(gappy * z)", "indicator"),
    "code": (Treatment("treat"), "C(b, contr.treatment(60)) + I(group + '!') + np.log(z):flag", "raise"),
    "respelt rows": (Population(PEOPLE.assign(group=PEOPLE.group.str.upper(), b=PEOPLE.b.astype(str))), TOY, "raise"),
    "counted rows": (Population(parted(PEOPLE), "b"), ["gappy", "group"], "indicator"),
    "figures": (Population({"gappy": {"mean": 0, "sd": 1}, "z": {"median": 50}}, unlisted="zero"), None, "indicator"),
    "overlapping margins": (Population({"group": SHARES, "region": {"up": 0.335, "down": 0.665}}), None, "raise"),
    "crossed margins": (
        Population(
            {("region", "kind"): {("up", "p"): 0.4, ("down", "q"): 0.6}, "state": {"SD": 0.5, "ND": 0.5}},
            unlisted="zero",
        ),
        None,
        "indicator",
    ),
}


def assert_same_study(request):
    """The request has a pandas DataFrame, and perhaps a Dask target."""
    design = request.design
    if hasattr(getattr(design, "target", None), "compute"):
        design = replace(design, target=design.target.compute())
    expected, warnings = heard(replace(request, design=design).prepare)
    found, said = heard(lambda: prepare(replace(request, data=parted(request.data))))
    assert said == warnings
    for name in ("groups", "terms", "skipped", "observed", "treatment", "covariates", "notes"):
        assert getattr(found, name) == getattr(expected, name), name
    for each in fields(expected.scaling):
        ours, theirs = (getattr(one.scaling, each.name) for one in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=each.name)

    blocks = [each.compute() for each in found.frame.graph.blocks.kept.values]
    starts = np.cumsum([0, *(len(block.index) for block in blocks[:-1])])
    blocks = [replace(block, positions=block.positions + start) for block, start in zip(blocks, starts, strict=True)]
    for name in ("positions", "lean_design", "weights", "repeats"):
        if getattr(expected, name) is None:
            assert all(getattr(block, name) is None for block in blocks)
            continue
        parts = [np.asarray(getattr(block, name))[block.groups[group]] for group in expected.groups for block in blocks]
        np.testing.assert_allclose(np.concatenate(parts), getattr(expected, name), rtol=1e-9, atol=1e-9, err_msg=name)
    return blocks


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_coded", [False, True], ids=["dense", "coded"])
def test_the_blocks_are_the_study_of_memory(name, is_coded, monkeypatch):
    if is_coded:
        monkeypatch.setattr(coding, "LEAST_CELLS", 0)
        monkeypatch.setattr(schema, "MANY_ROWS", 20)
    design, covariates, missing = CASES[name]
    options = {"covariates": covariates, "missing": missing, "sample_weights": None if is_coded else "s"}
    blocks = assert_same_study(Request(data=untidy(), design=design, method=Entropy(), **options))
    structures = {str([part.columns for part in getattr(block.lean_design, "parts", ())]) for block in blocks}
    assert len(structures) == 1
