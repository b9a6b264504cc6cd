"""The error of a synthetic control: by placebos, or by the jackknife where enough units are treated."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from balancing.errors import DataError, counted, warn
from balancing.estimation import intervals
from balancing.estimation.resampling import collect
from balancing.modelling.changes import check_unchanged
from balancing.panels.donors import Mixture, Synthesis
from balancing.support.arrays import Array, norm

ENOUGH_TREATED = 5  # to show their own noise


@dataclass(frozen=True)
class Refits:
    """Each method gives the fields of an Estimate. `draws` is the most refits that it may make."""

    synthesis: Synthesis
    mixture: Mixture
    level: float
    draws: int
    seed: int

    def choice(self) -> str:
        """What se="auto" is."""
        treated, controls = len(self.mixture.treated), len(self.mixture.controls)
        if controls == 1:
            warn("There is only 1 control, so its noise is unknown, and so is the standard error.")
            return "none"
        return "jackknife" if treated >= min(ENOUGH_TREATED, controls) else "placebo"

    def none(self) -> dict[str, Any]:
        return self._numbers(math.nan)

    def placebo(self) -> dict[str, Any]:
        """Let controls stand for the treated units, whose true effect is 0, and rank our effect among theirs."""
        synthesis, controls, count = self.synthesis, self.mixture.controls, len(self.mixture.treated)
        if len(controls) <= count:
            raise DataError(
                f"se='placebo' needs more controls than treated units, and has {len(controls)} for {count}."
            )
        if math.comb(len(controls), count) <= self.draws:
            chosen = np.array(list(combinations(controls, count)))
        else:
            generator = np.random.default_rng(self.seed)
            chosen = np.array([generator.choice(controls, count, replace=False) for _ in range(self.draws)])

        effects = self._refitted([(np.setdiff1d(controls, each), each) for each in chosen], "placebo")
        round_off = intervals.ROUND_OFF * (np.ptp(synthesis.outcomes) + 1e-4 * np.abs(synthesis.outcomes).max())
        value, sizes = synthesis.effect(self.mixture), np.sort(np.abs(effects))[::-1] + round_off
        # The p-value, if 0, 1, 2, ... placebos are as large as our effect. Sets of units show no more than units do.
        p_values = np.maximum(np.arange(1, len(sizes) + 2) / (len(sizes) + 1), 1 / (len(controls) + count))
        # The interval holds the effects that this test would not reject.
        margin = np.append(np.inf, sizes)[np.count_nonzero(p_values <= 1 - self.level + 1e-12)]
        if margin == np.inf:
            warn(
                f"With {counted(len(sizes), 'placebo')} from {len(controls):,} controls, no p-value is below "
                f"{p_values[0]:.3g}. So the {100 * self.level:g}% interval has no ends. Ask for a lower level="
                + (", or more draws=." if len(chosen) == self.draws else ".")
            )
        return self._numbers(norm(effects - effects.mean()) / np.sqrt(len(effects)), len(effects) - 1) | {
            "ci": (float(value - margin), float(value + margin)),
            "p_value": float(p_values[np.count_nonzero(sizes >= abs(value))]),
            "se_reason": "From the controls, each taken to be as noisy as a treated unit.",
            "draws": len(chosen),
            "failed_draws": len(chosen) - len(sizes),
        }

    def jackknife(self) -> dict[str, Any]:
        """Leave out each unit in turn."""
        controls, treated = self.mixture.controls, self.mixture.treated
        if min(len(controls), len(treated)) < 2:
            raise DataError("se='jackknife' needs at least 2 treated units and 2 controls. Use se='placebo'.")
        effects = self._with_fixed_weights() if self.synthesis.is_did else self._with_refits()
        se = norm(effects - self.synthesis.effect(self.mixture)) * np.sqrt(1 - 1 / len(effects))
        return self._numbers(se, min(len(controls), len(treated), len(effects)) - 1)

    def _with_fixed_weights(self) -> Array:
        """The effects without each unit, as Arkhangelsky et al. (2021) find them. The other weights are only scaled."""
        controls, treated, unit_weights, *_ = self.mixture
        if unit_weights.max() > 1 - 1e-6:  # no other weight could be scaled up
            return self._with_refits()
        changes = self.synthesis.changes(self.mixture)[:, self.synthesis.start :].mean(axis=1)
        arms = (np.full(len(treated), 1 / len(treated)), changes[treated]), (unit_weights, -changes[controls])
        return self.synthesis.effect(self.mixture) + np.concatenate([p * (p @ y - y) / (1 - p) for p, y in arms])

    def _with_refits(self) -> Array:
        """Fixed weights would miss that synthetic control matches the units' levels. Many units go out in groups."""
        controls, treated, *_ = self.mixture
        generator = np.random.default_rng(self.seed)
        dealt = np.append(generator.permutation(controls), generator.permutation(treated))
        count = min(len(dealt), self.draws)
        groups = [dealt[number::count] for number in range(count)]
        return self._refitted(
            [(np.setdiff1d(controls, out), np.setdiff1d(treated, out)) for out in groups], "jackknife"
        )

    def _refitted(self, arms: list[tuple[Array, Array]], name: str) -> Array:
        """The effect for each pair of controls and treated units, unless that has no weights."""
        synthesis = self.synthesis
        check_unchanged(self.mixture.task.originals, may_vary=False)

        def effect(number: int) -> Array:
            return np.array(synthesis.effect(synthesis.mixture(*arms[number])))

        return collect(effect, len(arms), name).values

    def _numbers(self, se: float, df: float = math.inf) -> dict[str, Any]:
        return intervals.summary(self.synthesis.effect(self.mixture), se, self.level, df, is_log=False)
