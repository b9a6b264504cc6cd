"""A fitted encoder gives any rows the terms that the fit's own rows have, or says why it cannot."""

import pickle

import numpy as np
import pytest

import balancing as bl
from balancing.data.sample import sample_of
from balancing.data.selection import study_of
from tests.helpers import toy

FORMULA = "a * group + C(b // 30) + np.log(b)"


def fitted():
    data = toy(300)
    data.loc[::9, "a"] = np.nan
    return data, bl.balance(data, "treat", FORMULA, bl.Entropy(0.5), missing="indicator").internals.study


def test_a_few_rows_get_the_terms_that_they_had_in_the_fit():
    data, study = fitted()
    encoder = pickle.loads(pickle.dumps(study.encoder))
    positions = np.flatnonzero((data.group == "west") & (data.b < 60))[::-1]  # they lack some levels
    few = study_of(sample_of(study), encoder.transform(data.iloc[positions]), study.scaling)
    in_study = np.argsort(study.positions)[positions[few.positions]]
    np.testing.assert_allclose(few.X, study.X[in_study], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"group": "east"}, "'group' has the level 'east', which none of the fit's rows has"),
        ({"b": 900}, r"C\(b // 30\).* gives 30, which it gave to none of the fit's rows"),
        ({"b": [50, np.nan]}, r"'b' is missing in 1 row \(index 1\), and the fit filled no gap"),
        ({"b": "old"}, "'b' holds 'old', but held numbers"),
        ({"treat": 2}, "'treat' must be one of 0, 1"),
    ],
)
def test_what_the_fit_never_saw_is_named(change, words):
    data, study = fitted()
    with pytest.raises(bl.DataError, match=words):
        study_of(sample_of(study), study.encoder.transform(data.iloc[:2].assign(**change)), study.scaling)
