"""One effect per unit of another, as of an instrument on an outcome and on the treatment that it encourages.

Fieller's interval holds each ratio r for which  top − r × bottom  cannot be told from 0. Unlike a symmetric interval,
it keeps its coverage when the denominator, or *first stage*, is weak.
"""

import math
from dataclasses import replace

import numpy as np

from balancing.errors import DataError
from balancing.estimation import cautions, intervals
from balancing.estimation.combining import correlation, linear
from balancing.estimation.effects import answer_one
from balancing.estimation.estimate import Estimate, traced
from balancing.estimation.question import Question
from balancing.estimation.uncertainty import Inference
from balancing.solving.verification import TOLERANCE


def effect_per(inference: Inference, outcome: Question, per: Question) -> Estimate:
    """The answer to one question over that to another."""
    study = inference.study
    top, bottom = answer_one(study, outcome, inference), answer_one(study, per, inference)
    df = min(top.df, bottom.df)
    _check_first_stage(bottom, df, np.ptp(per.y))
    value = top.estimate / bottom.estimate
    ratio = replace(
        top,
        **intervals.summary(value, math.nan, top.level, df, is_log=False),
        **traced(None),
        outcome=f"{top.outcome} per {bottom.outcome}",
        estimator=(bottom if bottom.adjusted_for else top).estimator,
        adjusted_for="; ".join(dict.fromkeys(filter(None, (top.adjusted_for, bottom.adjusted_for)))),
        weights_alone=top.weights_alone / bottom.weights_alone if bottom.weights_alone else math.nan,
        failed_draws=max(top.failed_draws, bottom.failed_draws),
        se_reason="",
    )
    if not (top.internals and bottom.internals):
        return ratio
    if outcome.is_binary and outcome.within is None:
        cautions.check_events(outcome.name, outcome.y, study, inference.weighting)
    se, sources = linear([top, bottom], [1 / bottom.estimate, -value / bottom.estimate])
    ratio = replace(ratio, **traced(sources), se=se)
    return replace(
        ratio,
        ci=_ends(ratio, bottom),
        p_value=intervals.p_value(top.estimate, top.se, df),  # the ratio is 0 just where its numerator is
        se_reason=f"The interval is Fieller's. The first stage is {bottom.estimate:.3g}, with SE {bottom.se:.2g}.",
    )


def _ends(ratio: Estimate, bottom: Estimate) -> tuple[float, float]:
    """They lie at the distances d that solve  d² = t² (se² − 2 d ρ se s + d² s²).

    Here s is the first stage's relative error, and ρ its correlation with the ratio.
    """
    s, t = bottom.se / bottom.estimate, intervals.critical_value(ratio.level, ratio.df)
    lean, room = t * s * correlation(ratio, bottom), 1 - (t * s) ** 2
    low, high = (ratio.estimate + t * ratio.se * (side * math.sqrt(lean**2 + room) - lean) / room for side in (-1, 1))
    return low, high


def _check_first_stage(bottom: Estimate, df: float, span: float) -> None:
    """`span` is the range of its outcome. A column that was balanced has an effect of mere round-off."""
    low, high = intervals.symmetric(bottom.estimate, bottom.se, bottom.level, df)
    if low <= 0 <= high or abs(bottom.estimate) <= TOLERANCE * span:
        interval = f", with a {100 * bottom.level:g}% interval of {low:.3g} to {high:.3g}" if low < 0 < high else ""
        raise DataError(
            f"The first stage cannot be told from 0: the effect on {bottom.outcome!r} is {bottom.estimate:.3g}"
            f"{interval}. So the interval of an effect per unit of it is unbounded. Report the two effects apart, or "
            "find a stronger instrument."
        )
