"""What a release has documented, at the import paths that it gave. The modules themselves have since moved."""

import importlib
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from balancing import methods
from balancing.modelling import Arm, Estimated, Method, Task, Weighting
from balancing.modelling.influence.derivative import Deferred, Derivative, NoDerivative, derivative_of
from balancing.modelling.influence.rule import Rule
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array

MOVED = {
    "arm": "modelling.arm",
    "constraints": "modelling.constraints",
    "weighting": "modelling.weighting",
    "methods.base": "modelling",
    "methods.per_arm": "_released",
    "methods.linearization": "_released",
    **{f"methods.{name}": f"methods.propensity.{name}" for name in ("cbps", "d2vd", "ipw", "nawt")},
}


@dataclass(frozen=True)
class Response:
    """How weights that are a function h(zᵀy) of each row's features z follow the sample.

    `slope` is h′, and `hard` marks the terms that are held exactly. `extra` has other features that are, and `soft`
    those whose coefficients a `penalty` matrix shrinks. Both have a row for each row of the study.
    """

    slope: Array
    hard: Array
    soft: Array | None = None
    penalty: Array | None = None
    extra: Array | None = None


def free(w: Array) -> Array:
    return np.abs(w) > 1e-6


class PerArm(Method):
    """A `Method` whose subclasses may say by `response` how their weights follow the sample."""

    def allowance(self, arm: Arm) -> Array | None:
        return np.zeros(len(arm.target))

    def response(self, arm: Arm, w: Array) -> Response:
        allowance, gap = self.allowance(arm), np.abs(w @ arm.X / len(w) - arm.target)
        return Response(w, hard=gap <= TOLERANCE if allowance is None else gap >= allowance - TOLERANCE)

    def solve_declared(self, task: Task) -> Weighting:
        weighting = super().solve_declared(task)
        arms = {
            label: replace(p, influence=Deferred(partial(self._derivative, task.arms[label], p)))
            for label, p in weighting.arms.items()
        }
        return replace(weighting, arms=arms)

    def _derivative(self, arm: Arm, p: Estimated) -> Derivative:
        if type(self).response is PerArm.response:
            with suppress(NoDerivative):
                return derivative_of(p.influence)
        study, w = arm.study, p.values * len(p.values)
        found = self.response(arm, w)
        blocks = (study.design[:, np.append(True, found.hard)], found.extra, found.soft)
        features = np.hstack([block for block in blocks if block is not None])
        ridge = np.zeros((0, 0)) if found.penalty is None else found.penalty
        penalty = np.pad(ridge, (features.shape[1] - len(ridge), 0))
        rule = Rule.of_regression(study, arm.index, w, found.slope, features, penalty)
        return replace(rule.derivative(rule.arms[0], "the method's response"), is_penalised=found.penalty is not None)


vars(methods).update(Method=Method, Task=Task)
for old, new in MOVED.items():
    package, _, name = f"balancing.{old}".rpartition(".")
    sys.modules[f"{package}.{name}"] = module = importlib.import_module(f"balancing.{new}")
    setattr(sys.modules[package], name, module)
