"""The last step of Kuang et al.'s advertising study (2019, Figure 4): predict a response from the top-ranked features.

Their data is private. Ours is Broockman's (2013), from `causaldata`: which of 5,593 legislators answered an email.
Features are ranked on some rows, and a logistic regression on the first few predicts other rows. The paper credits its
lead to a difference between those two sets, so one split is at random and the other by the districts' income.
"""

from functools import partial

import numpy as np
from causaldata import black_politicians
from montecarlo import mean, parser, quiet, repeat, table
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import balancing as bl

DATA, OUTCOME = black_politicians.load_pandas().data.astype(float), "responded"
FEATURES = list(DATA.columns.drop(OUTCOME))
COUNTS = [1, 2, 3, 5, 8]


def by_effect(train):
    with quiet():
        return list(bl.rank_features(train, FEATURES, OUTCOME, bl.DCB(), estimator="augmented", se="none").index)


def by_correlation(train):
    return list(train[FEATURES].corrwith(train[OUTCOME]).abs().sort_values(ascending=False).index)


RANKINGS = {"DCB's effects": by_effect, "Correlation": by_correlation}


def absolute_errors(is_shifted, seed):
    """By ranking and by the number of features."""
    rows = DATA.sample(frac=0.8, random_state=seed)
    rows = rows.sort_values("medianhhincom", kind="stable") if is_shifted else rows
    train, test = rows[: len(rows) // 2], rows[len(rows) // 2 :]

    def error(features):
        model = make_pipeline(StandardScaler(), LogisticRegression()).fit(train[features], train[OUTCOME])
        return np.abs(model.predict_proba(test[features])[:, 1] - test[OUTCOME]).mean()

    return [[error(ranked[:count]) for count in COUNTS] for ranked in (rank(train) for rank in RANKINGS.values())]


if __name__ == "__main__":
    arguments, rows = parser(__doc__, draws=30).parse_args(), []
    for split, is_shifted in {"At random": False, "From poorer districts to richer": True}.items():
        found = repeat(partial(absolute_errors, is_shifted), arguments, split).transpose(1, 2, 0)
        rows += [[split, name, *map(mean, each)] for name, each in zip(RANKINGS, found, strict=True)]
    table("The mean absolute error, by the number of features", ["Split", "Ranked by", *map(str, COUNTS)], rows)
