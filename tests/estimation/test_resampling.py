"""A resample is a multiplier on each row's sampling weight."""

import numpy as np
import pytest

import balancing as bl
from balancing.estimation.resampling import resampled
from tests.helpers import TOY
from tests.partitions.comparing import study

CALLS = {
    "ATT": lambda data: bl.balance(data, "treat", TOY, bl.Entropy(0.05), sample_weights="s"),
    "by": lambda data: bl.balance(data, "treat", ["z"], bl.Entropy(), by=data.index % 2, sample_weights="s"),
    "dose": lambda data: bl.balance(data, "z", ["cost"], bl.Entropy(), estimand="ADRF", sample_weights="s"),
    "figures": lambda data: bl.reweight(data, {"z": 50.2}, sample_weights="s"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_fractional_multipliers_give_the_fit_with_those_sampling_weights(call):
    data = study(200).reset_index(drop=True)
    factors = np.random.default_rng(5).choice([0, 0.5, 1, 1.7], len(data))
    run = call(data).internals
    multipliers = np.ones(run.study.size)
    multipliers[run.study.sampled] = factors[run.study.positions[run.study.sampled]]
    found = bl.Fit(run.request.run(resampled(run.study, multipliers)[0]))
    np.testing.assert_allclose(found.weights, call(data.assign(s=data.s * factors)).weights, atol=1e-6)


def test_whole_multipliers_repeat_rows_but_recount_those_of_a_counted_target():
    data, target = study(50), study(6, seed=3)
    counts, drawn = np.array([3, 7, 49, 1, 2, 5]), np.array([4, 0, 1, 2, 2, 9])
    whole = bl.reweight(data, target, ["z"], target_weights=counts).internals.study
    copies = np.arange(50) % 3
    draw, rows = resampled(whole, np.append(copies, drawn / counts))
    assert np.bincount(rows).tolist() == [*copies, *(drawn > 0)]
    assert draw.repeats[draw.target_rows].tolist() == [4, 1, 2, 2, 9]
    assert draw.shares(draw.target_rows) == pytest.approx(drawn[drawn > 0] / drawn.sum())
