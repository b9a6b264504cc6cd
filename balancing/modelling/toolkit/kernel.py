"""The Gaussian kernel: its bandwidth, a low-rank factor of its matrix K, and the kernel distance.

For one group's weights less another's, v, the squared kernel distance is vᵀKv. It compares the groups' whole
distributions, and not only their means. The energy distance is the same in another kernel, which is here too.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import factorial
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammainc

from balancing.data import Study, overridable
from balancing.data.row_functions import NewRows
from balancing.errors import DataError, warn
from balancing.modelling.arm import Arm
from balancing.modelling.toolkit.factor import Factor, Pivots, pivoted_cholesky
from balancing.modelling.toolkit.folds import tie_breakers
from balancing.support.arrays import Array, canonical_order, chunks, frozen, gram, row_squares
from balancing.support.internals import shared
from balancing.support.limits import MAX_KERNEL_RANK, MAX_MATRIX_BYTES, check_matrix
from balancing.support.options import check_choice, check_number
from balancing.support.rows import gather
from balancing.support.symmetric import whitener
from problems.symbols import LABELS, numbered

EXACT_MEDIAN_ROWS = 5_000
MEDIAN_SAMPLE = 3_000
EXACT_DISTANCE_ROWS = 50_000
LANDMARKS = ((1e-3, 300), (1e-5, 1_000))  # the tolerance and the most landmarks, of a first try and of a second
LANDMARK_SAMPLE = 4_000
CUBIC_COLUMNS = 64  # beyond, third moments cost more than the landmarks and add little
DEFAULT_RANK = 2_000
JOINT_COLUMNS = 4_000  # the default's limit on the rank times the arms of a joint problem, whose steps cost its cube
MOST_JOINT_COLUMNS = 10_000  # the solver's limit, less some room for the constraints
NEIGHBOURHOODS_A_COLUMN = 2  # weights favour some rows, which then have more than their part of the columns
DEFAULT_FACTOR_BYTES = 1.6e9


@dataclass(frozen=True)
class Kernel:
    """The Gaussian kernel exp(−d²/h²), where d is the distance between two rows' terms and h is the bandwidth.

    If a method has a Kernel as its attribute `kernel`, the kernel distance of its fits is measured in that one.

    Attributes:
        bandwidth: The number h, or a rule for it. With s the median positive squared distance between rows,
            "median_squared" is h = s, and "median" is h = √s.
        standardize: Whether each term is divided by the whole sample's SD before distances are taken.
    """

    bandwidth: str | float = "median_squared"
    standardize: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("median_squared", "median"))
        else:
            check_number("bandwidth", self.bandwidth, above=0)
        check_choice("standardize", self.standardize, (True, False))


def own_kernel(method: object) -> Kernel | None:
    found = getattr(method, "kernel", None)
    return found if isinstance(found, Kernel) else None


def as_kernel(given: object, method: object = None) -> Kernel:
    """The Kernel that the argument `kernel=` stands for. None stands for the method's own, or else the default."""
    if given is None:
        return own_kernel(method) or Kernel()
    found = given if isinstance(given, Kernel) else own_kernel(given)
    if found is None:
        raise DataError(f"kernel must be a KDB, such as bl.KDB(bandwidth='median'), or a Kernel, not {given!r}.")
    return found


@dataclass(frozen=True, eq=False)
class Points:
    """A study's rows as a kernel sees them. Z is (terms − centre) × slopes, for terms in the user's units."""

    Z: Array
    names: list[Hashable]
    centre: Array
    slopes: Array

    def of(self, rows: NewRows) -> Array:
        return np.asarray(rows.terms(self.names) - self.centre) * self.slopes

    def moved(self, origin: Array) -> "Points":
        return replace(self, Z=self.Z - origin, centre=self.centre + origin / self.slopes)

    def extended(self, factor: Factor, kernel: Callable[..., Array], diagonal: Callable[[Array], Array]) -> Factor:
        """A factor of these points' kernel, which other rows then have too."""
        points_of = replace(self, Z=self.Z[:0].copy()).of  # which need not keep the points
        return replace(factor, pivoted=Pivots(factor, self.Z[factor.pivots], points_of, kernel, diagonal))


# Points and factors are cached for a study's refits. Factors are large, so only the last one is kept.
_points: WeakKeyDictionary[Study, dict[object, Points]] = WeakKeyDictionary()
_factors: WeakKeyDictionary[Study, tuple[object, Factor]] = WeakKeyDictionary()


@overridable
def check_kernel(study: Study) -> None:
    """Refuse a study whose target has no rows to measure a distance from."""
    study.target.need_rows("A kernel distance needs the target as a DataFrame, not as means.")


def points(study: Study, bandwidth: str | float = "median_squared", standardize: bool = True) -> Array:
    """The rows, scaled so that the kernel is exp(−squared distance)."""
    return _scaled(study, bandwidth, standardize).Z


def _scaled(study: Study, bandwidth: str | float, standardize: bool) -> Points:
    check_kernel(study)
    key, known = (bandwidth, standardize), _points.setdefault(study, {})
    if key not in known:
        X = np.asarray(gather(study.lean_X, "A kernel distance"))  # the study would keep study.X
        units = 1 / study.sd if standardize else study.scale
        Z = np.multiply(X, units, order="C")
        Z -= (means := Z.mean(axis=0))
        if isinstance(bandwidth, str):
            median = _median_squared_distance(Z, study.repeats)
            bandwidth = median if bandwidth == "median_squared" else np.sqrt(median)
        if np.abs(Z).max() > 1e5 * bandwidth:
            raise DataError(
                f"The kernel's bandwidth, {bandwidth:.3g}, is so small beside the covariates that round-off would "
                "decide its values. Use a wider bandwidth, or standardize=True."
            )
        centre, slopes = study.in_units(means / units), units / study.scale / bandwidth
        known[key] = Points(frozen(Z / bandwidth), list(study.names), centre, slopes)
    return known[key]


def _median_squared_distance(Z: Array, repeats: Array | None = None) -> float:
    """The median of the positive squared distances between rows, where each row counts `repeats` times."""
    repeats = np.ones(len(Z)) if repeats is None else repeats
    size = repeats.sum()
    if size > EXACT_MEDIAN_ROWS:
        # The sample has the first and last rows in sorted order, so some distance is positive if any two rows differ.
        order, ranks = canonical_order(Z), np.linspace(0, size - 1, MEDIAN_SAMPLE)
        Z = Z[order[repeats[order].cumsum()[:-1].searchsorted(ranks, "right")]]
    else:
        Z = np.repeat(Z, repeats.astype(int), axis=0)
    distances = pdist(Z, "sqeuclidean")
    zeros = np.count_nonzero(distances <= 1e-24 * distances.max())
    middle, is_odd = divmod(len(distances) + zeros, 2)
    distances.partition(middle)  # np.median would partition at three places, which is far slower
    return float(distances[middle] if is_odd else (distances[:middle].max() + distances[middle]) / 2)


def _kernel(A: Array, B: Array, skip: int = 0) -> Array:
    """exp(−‖a − b‖²) = exp(−‖a‖² − ‖b‖²) Σ (2aᵀb)ᵏ/k!, without the first `skip` terms. Each term is a kernel too."""
    # Two more columns put the squared norms into the matrix product, which saves two passes over K.
    left = np.column_stack([2 * A, -row_squares(A), np.ones(len(A))])
    K = left @ np.column_stack([B, np.ones(len(B)), -row_squares(B)]).T
    np.exp(np.minimum(K, 0, out=K), out=K)
    if skip:
        t, head = 2 * A @ B.T, np.full(K.shape, 1 / factorial(skip - 1))
        for k in reversed(range(skip - 1)):
            head *= t
            head += 1 / factorial(k)
        head *= np.outer(np.exp(-row_squares(A)), np.exp(-row_squares(B)))
        K -= head
    return K


def _diagonal(Z: Array, skip: int = 0) -> Array:
    """The diagonal of `_kernel`, on which the series' terms are Poisson probabilities."""
    return gammainc(skip, 2 * row_squares(Z)) if skip else np.ones(len(Z))


def default_rank(rows: int, joined: int = 1) -> int:
    """The most columns that a factor has by default, if one problem holds it for `joined` arms."""
    in_memory = max(100, int(DEFAULT_FACTOR_BYTES / (8 * rows)))
    return min(DEFAULT_RANK, JOINT_COLUMNS // joined, in_memory)


def neighbourhood(study: Study, arm: Hashable) -> float:
    """How many of an arm's rows must share a balancing factor, if the weights are to keep the sampling design.

    A method that fits each row alone undoes that row's sampling weight. If K of the n rows are pooled, the bias is
    about cv / K of the outcome's SD, and the standard error is about 1 / √n of it. So K must grow as cv √n.

    Here cv is the coefficient of variation of the sampling weights about their regression on the terms, since balance
    itself restores what the terms explain. The result is 0 for equal weights, and up to 1 it calls for no pooling.
    """
    rows = study.arms[arm]
    s = study.base(rows)
    if not np.ptp(s):
        return 0.0
    if len(s) < 2 * (len(study.terms) + 1):  # so many terms would explain any weights
        return float(s.std() * np.sqrt(len(s)))
    design, deviations = study.lean_design[rows], s - 1
    basis = whitener(gram(design, np.ones(len(s))))
    spare = len(s) - basis.shape[1]  # the regression's degrees of freedom
    coefficients = basis @ (deviations @ design @ basis)
    residuals = deviations - design @ coefficients
    cv = np.sqrt(residuals @ residuals / spare)
    return float(cv * np.sqrt(len(s)))


def smooth_rank(study: Study) -> int:
    """The most columns with which a factor keeps the sampling design. With equal weights, there is no limit."""
    rank = float(study.size)
    for arm in study.reweighted:
        pooled = neighbourhood(study, arm)
        if pooled:
            rank = min(rank, study.count(arm) / (NEIGHBOURHOODS_A_COLUMN * pooled))
    return max(int(rank), len(study.terms) + 1)  # any method that balances the means has so many


def check_smooth(study: Study, factor: Factor) -> None:
    """Warn if the user's own rank is too high to keep the sampling design."""
    most = smooth_rank(study)
    if factor.F.shape[1] > most:
        warn(
            f"Above rank {most:,}, the weights can undo the sampling weights. That biases the estimate if the sampling "
            "depends on the outcome. Leave rank= out, unless it depends on the covariates alone."
        )


def left_out(study: Study, factor: Factor) -> float:
    """The mean diagonal of K − FFᵀ in the reweighted arms. That matrix is nearly diagonal, so it acts as a ridge."""
    spans = [study.arms[arm] for arm in study.reweighted]
    return float(np.mean([study.shares(rows) @ factor.rest[rows] for rows in spans]))


def rank_cap(rows: int, rank: int | None, joined: int = 1) -> int:
    """The most columns that a factor may have. Refuses a cap that is too large, before the factor is made."""
    cap = min(rows, default_rank(rows, joined) if rank is None else rank)
    most = min(MAX_KERNEL_RANK, MOST_JOINT_COLUMNS // joined)
    what = f"A kernel factor of rank {cap:,}" + (f", for a problem in {joined} arms," if joined > 1 else "")
    advice = f"Pass a smaller rank=, of at most {min(most, MAX_MATRIX_BYTES // (8 * rows)):,}."
    check_matrix(what, rows, cap, advice, most)
    return cap


def factorise(Z: Array, tolerance: float, cap: int, skip: int = 0, ties: Sequence[Array] = ()) -> Factor:
    """A factor of the Gaussian kernel's matrix on the points Z, without the first `skip` terms of its series."""
    return pivoted_cholesky(Z, partial(_kernel, skip=skip), _diagonal(Z, skip), tolerance, cap, ties)


def kernel_factor(
    study: Study,
    tolerance: float,
    rank: int | None = None,
    bandwidth: str | float = "median_squared",
    standardize: bool = True,
    joined: int = 1,
) -> Factor:
    """A low-rank factor of the Gaussian kernel matrix of all the study's rows, as a `Factor`: K ≈ FFᵀ.

    Args:
        study: The rows, such as `task.study`.
        tolerance: Columns are added to F until no entry of K is off by more than this.
        rank: The most columns that F may have, whatever the tolerance. By default 2,000, or what fits in 1.6 GB.
        bandwidth: As for `Kernel`.
        standardize: As for `Kernel`.
        joined: How many arms one problem will hold the factor for. More arms allow fewer columns.
    """
    cap = rank_cap(study.size, rank, joined)
    key = tolerance, cap, bandwidth, standardize
    rows = _scaled(study, bandwidth, standardize)

    def find() -> Factor:
        return rows.extended(factorise(rows.Z, tolerance, cap, ties=tie_breakers(study)), _kernel, _diagonal)

    return _cached(study, key, find)


def energy_factor(study: Study, rank: int | None = None, joined: int = 1) -> Factor:
    """As `kernel_factor`, but for the kernel ‖x‖ + ‖y‖ − ‖x − y‖ of the standardised terms.

    If v is one group's weights less another's, and sums to 0, then ‖Fᵀv‖² is the energy distance between the groups.
    That is exact once the rank reaches the number of distinct rows. At a lower rank, the result's `rest` has the
    diagonal of K − FFᵀ.
    """
    cap = rank_cap(study.size, rank, joined)
    scaled = _scaled(study, 1.0, True)

    def find() -> Factor:
        # The origin matters only to what is left out. Copies of a row must not change which rows are pivots.
        moved = scaled.moved(study.shares() @ scaled.Z)
        centred = moved.Z
        distinct, firsts, copies = np.unique(centred, axis=0, return_index=True, return_inverse=True)
        rows = distinct if len(distinct) < len(centred) else centred
        ties = [key[firsts] if rows is distinct else key for key in tie_breakers(study)]
        found = pivoted_cholesky(rows, _distance_kernel, _distance_diagonal(rows), 1e-10, min(cap, len(rows)), ties)
        if rows is distinct:
            copies = copies.ravel()
            found = Factor(frozen(found.F.T.take(copies, axis=1)).T, firsts[found.pivots], found.rest[copies])
        return moved.extended(found, _distance_kernel, _distance_diagonal)

    return _cached(study, cap, find)


def split_factor(arms: Sequence[Arm], F: Array) -> tuple[list[cp.Expression], Array]:
    """`arm.split(F)` for the arms of one problem: each arm's rows of F, and the target's means.

    The rows come as constants on the memory of F, since CVXPY would otherwise copy them.
    """
    rank_cap(len(F), F.shape[1], len(arms))  # for a factor that was made without `joined`
    Fs = []
    for index, arm in enumerate(arms):
        rows, embedding = arm.split(F)
        label = numbered(LABELS["F"], index if len(arms) > 1 else None)
        Fs.append(shared(rows).set_label(label))
    return Fs, embedding


def _distance_kernel(A: Array, B: Array) -> Array:
    K = cdist(A, B)  # a matrix product would lose half the digits of a short distance
    return np.subtract(np.sqrt(row_squares(A))[:, None], K, out=K) + np.sqrt(row_squares(B))


def _distance_diagonal(Z: Array) -> Array:
    return 2 * np.sqrt(row_squares(Z))


def _cached(study: Study, key: object, find: Callable[[], Factor]) -> Factor:
    last = _factors.get(study)
    if last is None or last[0] != key:
        _factors[study] = last = key, find()
    return last[1]


def squared_distance(Z: Array, signed: Array) -> float:
    """vᵀKv for signed weights v, in memory linear in the rows. Beyond 50,000 weighted rows, a close lower bound."""
    used = np.flatnonzero(signed)
    Z, v = (Z, signed) if len(used) == len(Z) else (Z[used], signed[used])
    if len(Z) > EXACT_DISTANCE_ROWS:
        return _lower_bound(Z, v)
    total = 0.0
    for rows in chunks(len(Z), 256):
        own, later = Z[rows], slice(rows.stop, None)
        total += v[rows] @ (_sums(own, own, v[rows]) + 2 * _sums(own, Z[later], v[later]))
    return max(float(total), 0.0)


def _sums(A: Array, B: Array, v: Array, skip: int = 0) -> Array:
    """K(A, B) v."""
    blocks = chunks(len(B), max(256, 32_768 // len(A)))
    return sum((_kernel(A, B[rows], skip) @ v[rows] for rows in blocks), np.zeros(len(A)))


def _lower_bound(Z: Array, v: Array) -> float:
    """A lower bound on vᵀKv. If it could overshoot, weights that meet MaxKernelDistance might seem not to.

    The first terms of the kernel's series are summed exactly. The rest is projected on the span of a few rows, the
    *landmarks*, and a projection can only shorten it.
    """
    skip = 4 if Z.shape[1] <= CUBIC_COLUMNS else 3
    head = _first_terms(Z, v, skip)
    # Heavy rows and far rows hold most of the rest, so they are the likeliest candidates.
    order = canonical_order(Z)
    mass = np.cumsum((np.abs(v) * np.sqrt(_diagonal(Z, skip)))[order])
    sample = Z[order[np.unique(np.searchsorted(mass, np.linspace(0, mass[-1], LANDMARK_SAMPLE)))]]
    # What is left out must be slight beside the distance, and beside what chance would give with the means balanced.
    scale = min(head, np.square(v) @ _diagonal(Z, 2)) / (v @ v)
    for tolerance, cap in LANDMARKS:
        rest = factorise(sample, max(tolerance * scale, 1e-12), cap, skip)
        if not len(rest.pivots):
            return head
        embedding = _sums(sample[rest.pivots], Z, v, skip)
        parts = np.square(solve_triangular(rest.F[rest.pivots], embedding, lower=True))
        total = head + float(parts.sum())
        if parts[len(parts) // 2 :].sum() <= 3e-3 * total:  # the later landmarks added little, so more would too
            break
    return total


def _first_terms(Z: Array, v: Array, count: int) -> float:
    """vᵀKv for the series' first 3 or 4 terms. Term k is 2ᵏ/k! times the sum of the squared moments of order k."""
    u, Z = v * np.exp(-row_squares(Z)), np.asfortranarray(Z)
    total = u.sum() ** 2 + 2 * np.square(u @ Z).sum() + 2 * np.square(gram(Z, u)).sum()
    if count == 3:
        return float(total)
    for j in range(Z.shape[1]):
        third = gram(Z[:, j:], u * Z[:, j])  # those whose lowest index is j, which may stand in any of three places
        total += 4 / 3 * (third[0, 0] ** 2 + 3 * np.square(third[1:]).sum())
    return float(total)
