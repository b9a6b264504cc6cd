"""A long bootstrap on two worker processes, and on one."""

import joblib
from timing import LALONDE, header, race, row

import balancing as bl


def bootstrap(fit, workers):
    with joblib.parallel_config(n_jobs=workers):
        return fit.effect("re78", se="bootstrap", draws=2000)


if __name__ == "__main__":
    fit = bl.balance(bl.datasets.lalonde(), "treat", LALONDE)
    (two, one), estimates = race([lambda: bootstrap(fit, 2), lambda: bootstrap(fit, 1)], rounds=2)
    if estimates[0] != estimates[1]:
        raise SystemExit("The estimates differ.")
    header()
    row("2,000 bootstrap draws of Entropy on LaLonde, two workers", two, "one worker", one)
