"""The weighted groups that diagnostics compare: the arms, and sometimes the target."""

import itertools
from dataclasses import dataclass

import numpy as np

from balancing.data import Study, overridable
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array

ZERO_WEIGHT = 1e-6  # at mean 1. A general solver leaves round-off where a weight should be 0.


@dataclass(frozen=True)
class Group:
    """Some rows of a study, with weights `p` that sum to 1. `means` has the terms' weighted means, if known.

    If it `is_mean`, its one row is nobody's, and only holds a target's means.
    """

    name: str
    rows: slice
    p: Array
    means: Array | None = None
    is_mean: bool = False


def groups(study: Study, weighting: Weighting | None) -> list[Group]:
    """The groups after weighting, or before it if `weighting` is None. A difference is an earlier less a later one."""
    arms = list(reversed(study.arms) if len(study.arms) == 2 else study.arms)
    names = {1: ["sample"], 2: ["treated", "control"]}.get(len(arms)) or [str(arm) for arm in arms]
    found = []
    for name, arm in zip(names, arms, strict=True):
        p = study.shares(study.arms[arm]) if weighting is None else weighting.of(study, arm).values
        if weighting is None or (arm not in weighting.arms and weighting.target is None):
            means = study.means_of(arm)
        else:
            means = weighting.of(study, arm).term_means(study)
        found.append(Group(name, study.arms[arm], p / p.sum(), means))
    if len(arms) == 1 or shows_target(study):
        p = study.shares(study.target_rows) if weighting is None else weighting.of_target(study).values
        means = weighting.target.term_means(study) if weighting and weighting.target else study.scaling.target
        found.append(Group("target", study.target_rows, p, means, target_is_means(study)))
    return found


@overridable
def target_is_means(study: Study) -> bool:
    """Whether the target is one last row, which only holds its means."""
    return False


@overridable
def has_distributions(study: Study) -> bool:
    """Whether there are groups whose whole distributions can be compared."""
    return not target_is_means(study)


@overridable
def shows_target(study: Study) -> bool:
    """Whether the target is compared too. Where outcomes were lost, the arms may resemble each other and yet not it."""
    return bool(study.lost) and len(study.reweighted) == len(study.arms)


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(count), 2))


def signed_weights(size: int, first: Group, second: Group) -> Array:
    """The first group's weights less the second's, on all rows."""
    signed = np.zeros(size)
    signed[first.rows] += first.p
    signed[second.rows] -= second.p
    return signed


def worst(values: Array, badness: Array | None = None) -> Array:
    """Each term's worst value, from a row of `values` for each pair of groups. By default the largest size is worst."""
    if len(values) == 1:
        return values[0]
    chosen = np.nan_to_num(np.abs(values) if badness is None else badness, nan=-1).argmax(axis=0)
    return values[chosen, np.arange(values.shape[1])]
