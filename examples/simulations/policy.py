"""A policy as the target: a shifted dose, and a rule for whom to treat.

From `examples/`, `python -m simulations.policy` prints the mean default standard error over the estimates' true SD,
and the per cent of the 95% intervals that hold the truth.
"""

from functools import partial

import numpy as np
import pandas as pd

import balancing as bl
from simulations.common import Design, coin, effect, mean, print_errors

TERMS = "dose * (a + b) + I(dose**2)"


def doses(outcome, size=1):
    """The dose has the mean 0 and the variance 1.25. In a cluster of `size` rows, half of every variance is shared."""

    def draw(rng, rows):
        cluster = np.arange(rows) // size
        a, b, push, noise = (rng.normal(size=(4, rows)) + rng.normal(size=(4, rows))[:, cluster]) / np.sqrt(2)
        dose = 0.5 * a + push
        return pd.DataFrame({"a": a, "b": b, "dose": dose, "y": outcome(dose, a, b) + noise, "cluster": cluster})

    return draw


def linear(dose, a, b):
    return dose + a + b


def curved(dose, a, b):
    return dose * (1 + a) + 0.5 * dose**2 + b


def wavy(dose, a, b):
    """No formula here has this shape."""
    return 2 * np.sin(dose) + a + b


def treatments(rng, rows):
    a, b = rng.normal(size=(2, rows))
    t = coin(rng, 0.5 * b)
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": t * (1 + a) + a + b + rng.normal(size=rows)})


def shifted(shift, *methods):
    def policy(data):
        return data.assign(dose=data["dose"] + shift)

    return {each.short_name: partial(bl.reweight, target=policy, covariates=TERMS, method=each) for each in methods}


def ruled(data):
    return bl.reweight(data, lambda d: d.assign(t=1 * (d["a"] > 0)), "t * (a + b)")


def both(before, change, **options):
    """The policy's mean and its effect, given the true mean without it and the true effect."""
    return {"mean": mean(before + change, **options), "effect": effect(change, **options)}


ENTROPY = bl.Entropy()
DESIGNS = [
    Design("A shift of 0.5, linear", 500, doses(linear), shifted(0.5, ENTROPY), both(0, 0.5)),
    Design(
        "A shift of 0.5, curved",
        500,
        doses(curved),
        shifted(0.5, ENTROPY, bl.Stable(0.1), bl.IPW()),
        both(1.125, 0.625),
    ),
    Design("A shift of 0.5, wavy", 500, doses(wavy), shifted(0.5, ENTROPY), both(0, 2 * np.sin(0.5) * np.exp(-0.625))),
    Design("A shift of 0.01, curved", 500, doses(curved), shifted(0.01, ENTROPY), both(1.125, 0.01005)),
    Design("Treat if a > 0", 500, treatments, {"Entropy": ruled}, both(0.5, 1 / np.sqrt(2 * np.pi))),
    Design(
        "A shift of 0.5, curved, 100 clusters",
        500,
        doses(curved, size=5),
        shifted(0.5, ENTROPY),
        both(1.125, 0.625, cluster="cluster"),
    ),
]


if __name__ == "__main__":
    print_errors(DESIGNS)
