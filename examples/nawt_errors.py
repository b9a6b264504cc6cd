"""NAWT's two standard errors for the ATT on NHEFS, as α grows, and how the linearized one does against a known truth.

For the truth, NHEFS's rows are drawn with replacement. They get a new treatment from the fitted logistic
model, and a new outcome from the fitted linear one with drawn residuals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

import balancing as bl

COVARIATES = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
EFFECT = 3.3


def with_models(data):
    """The data, with each row's propensity, its expected outcome if untreated, and its residual."""
    X = pd.get_dummies(data[["qsmk", *COVARIATES]], drop_first=True).assign(intercept=1).astype(float)
    coefficients = np.linalg.lstsq(X, data["wt82_71"], rcond=None)[0]
    return data.assign(
        propensity=bl.balance(data, "qsmk", COVARIATES, bl.IPW()).model.propensity,
        untreated=X.assign(qsmk=0) @ coefficients,
        residual=data["wt82_71"] - X @ coefficients,
    )


def simulated(population, alpha, seed):
    """One new study's estimate, its linearized error and whether its interval holds the truth; NaN if it fails."""
    warnings.simplefilter("ignore", bl.BalanceWarning)
    rng = np.random.default_rng(seed)
    data = population.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
    data["qsmk"] = rng.random(len(data)) < data["propensity"]
    data["y"] = data["untreated"] + EFFECT * data["qsmk"] + rng.choice(population["residual"], len(data))
    try:
        effect = bl.balance(data, "qsmk", COVARIATES, bl.NAWT(alpha)).effect("y")
    except bl.SolveError:
        return np.nan, np.nan, np.nan
    return effect.estimate, effect.se, effect.ci[0] <= EFFECT <= effect.ci[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="six draws, to see that it runs")
    quick = parser.parse_args().quick
    draws, nhefs, real, known = 6 if quick else 500, with_models(bl.datasets.nhefs()), {}, {}
    warnings.filterwarnings("ignore", ".*bootstrap draws failed")  # the table counts them
    with parallel_config(n_jobs=1 if quick else -1):
        for alpha in (0, 1, 1.5, 2):
            fit = bl.balance(nhefs, "qsmk", COVARIATES, bl.NAWT(alpha))
            drawn = fit.effect("wt82_71", se="bootstrap", draws=draws)
            real[alpha] = {"linearized": fit.effect("wt82_71").se, "bootstrap": drawn.se, "failed": drawn.failed_draws}
            studies = Parallel()(delayed(simulated)(nhefs, alpha, seed) for seed in range(draws))
            estimates, errors, hits = np.array(studies, dtype=float).T
            known[alpha] = {
                "true SD": np.nanstd(estimates, ddof=1),
                "mean linearized": np.nanmean(errors),
                "coverage": 100 * np.nanmean(hits),
                "failed": np.isnan(hits).sum(),
            }
    for title, rows in ((f"NHEFS, {draws} bootstrap draws", real), (f"{draws} simulated studies", known)):
        print(f"\n{title}\n{pd.DataFrame.from_dict(rows, orient='index').rename_axis('alpha').round(3)}")
