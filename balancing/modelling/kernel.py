"""The Gaussian kernel: its bandwidth, a low-rank factor of its matrix, and the kernel distance."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist

from balancing.data import Study
from balancing.errors import DataError
from balancing.support.arrays import Array, canonical_order, frozen, gram, sort_with_order
from balancing.support.limits import MAX_KERNEL_RANK, check_matrix

EXACT_MEDIAN_ROWS = 5_000
MEDIAN_SAMPLE = 3_000
EXACT_DISTANCE_ROWS = 50_000
CENTRAL = 0.05  # the squared norm up to which a point's kernel values come from a short series
DEFAULT_RANK = 2_000
DEFAULT_FACTOR_BYTES = 1.6e9


@dataclass(frozen=True)
class Factor:
    """K ≈ FFᵀ. No entry of K is off by more than `error`."""

    F: Array
    pivots: Array
    error: float


# Both are functions of a study and of their options alone. A study keeps them for its refits,
# and of the factors, which are large, only the last.
_points: WeakKeyDictionary[Study, dict[object, Array]] = WeakKeyDictionary()
_factors: WeakKeyDictionary[Study, tuple[object, Factor]] = WeakKeyDictionary()


def points(study: Study, bandwidth: str | float = "median_squared", standardize: bool = True) -> Array:
    """The rows, scaled so that the kernel is exp(−squared distance)."""
    if not study.target.has_rows:
        raise DataError("A kernel distance needs the target as a DataFrame, not as means.")
    key, known = (bandwidth, standardize), _points.setdefault(study, {})
    if key not in known:
        Z = np.multiply(study.X, 1 / study.scaling.sd if standardize else study.scaling.scale, order="C")
        Z -= Z.mean(axis=0)
        if isinstance(bandwidth, str):
            median = _median_squared_distance(Z)
            bandwidth = median if bandwidth == "median_squared" else np.sqrt(median)
        if np.abs(Z).max() > 1e5 * bandwidth:
            raise DataError(
                f"The kernel's bandwidth, {bandwidth:.3g}, is so small beside the covariates that round-off would "
                "decide its values. Use a wider bandwidth, or standardize=True."
            )
        known[key] = frozen(Z / bandwidth)
    return known[key]


def _median_squared_distance(Z: Array) -> float:
    if len(Z) > EXACT_MEDIAN_ROWS:
        # The ends are kept, so that a rare distinct row leaves some positive distance.
        Z = Z[canonical_order(Z)[np.linspace(0, len(Z) - 1, MEDIAN_SAMPLE).astype(int)]]
    distances = pdist(Z, "sqeuclidean")
    zeros = np.count_nonzero(distances <= 1e-24 * distances.max())
    middle, is_odd = divmod(len(distances) + zeros, 2)
    distances.partition(middle)  # np.median would partition at three places, which is far slower
    return float(distances[middle] if is_odd else (distances[:middle].max() + distances[middle]) / 2)


def _squares(Z: Array) -> Array:
    return np.einsum("ij,ij->i", Z, Z)


def _kernel(A: Array, B: Array) -> Array:
    # The norms ride in the product, which saves two passes over K.
    left = np.column_stack([2 * A, -_squares(A), np.ones(len(A))])
    K = left @ np.column_stack([B, np.ones(len(B)), -_squares(B)]).T
    return np.exp(np.minimum(K, 0, out=K), out=K)


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def rank_cap(rows: int, rank: int | None) -> int:
    """The most columns that a factor may have. Refuses a cap that would not fit in memory."""
    default = min(DEFAULT_RANK, max(100, int(DEFAULT_FACTOR_BYTES / (8 * rows))))
    cap = min(rows, default if rank is None else rank)
    check_matrix(f"A kernel factor of rank {cap:,}", rows, cap, "Pass a smaller rank=.", most=MAX_KERNEL_RANK)
    return cap


def factorise(Z: Array, tolerance: float, cap: int) -> Factor:
    """Pivoted Cholesky, a block of pivots at a time so that the work is in matrix products."""
    order = canonical_order(Z)[::-1]  # breaks ties among pivots
    Ft = np.empty((cap, len(Z)))  # pages beyond the final rank are never touched
    residual = np.ones(len(Z))
    pivots: list[int] = []
    while len(pivots) < cap and residual.max() > tolerance:
        rank = len(pivots)
        ranked = order[sort_with_order(-residual[order].astype(np.float32))[1]]
        pool = ranked[:512]
        pooled = Ft[:rank].take(pool, axis=1)
        # A pivot far below a residual outside the pool would magnify round-off there.
        floor = max(tolerance, 0.03 * residual[ranked[len(pool)]]) if len(pool) < len(Z) else tolerance
        chosen, L = _greedy_pivots(Z[pool], pooled, residual[pool], floor, min(64, cap - rank))
        inverse, new = np.linalg.inv(L), pool[chosen]
        known = pooled[:, chosen].T
        for rows in _blocks(len(Z), 2048):
            block = _kernel(Z[new], Z[rows])
            block -= known @ Ft[:rank, rows]
            block = np.matmul(inverse, block, out=Ft[rank : rank + len(new), rows])
            residual[rows] -= _squares(block.T)
        residual[new] = 0
        pivots += new.tolist()
    return Factor(frozen(Ft)[: len(pivots)].T, np.array(pivots), max(float(residual.max()), 0.0))


def _greedy_pivots(Z: Array, Ft: Array, diagonal: Array, floor: float, most: int) -> tuple[list[int], Array]:
    """Plain pivoted Cholesky of what the factor so far leaves of a few rows' kernel: the pivots, and their triangle."""
    columns = np.zeros((most, len(Z)))
    chosen: list[int] = []
    floor = max(floor, 1e-4 * diagonal.max())  # keeps the triangle well conditioned
    while len(chosen) < most:
        pivot, done = int(diagonal.astype(np.float32).argmax()), len(chosen)
        if chosen and diagonal[pivot] <= floor:
            break
        schur = np.exp(-_squares(Z - Z[pivot])) - Ft[:, pivot] @ Ft
        columns[done] = (schur - columns[:done, pivot] @ columns[:done]) / np.sqrt(diagonal[pivot])
        columns[done, pivot] = np.sqrt(diagonal[pivot])
        diagonal = diagonal - columns[done] ** 2
        chosen.append(pivot)
    return chosen, np.tril(columns[: len(chosen), chosen].T)


def kernel_factor(
    study: Study,
    tolerance: float,
    rank: int | None = None,
    bandwidth: str | float = "median_squared",
    standardize: bool = True,
) -> Factor:
    """A low-rank factor of the Gaussian kernel matrix of all the study's rows: K ≈ FFᵀ.

    The result has `F`, and `error`, which bounds the error of every entry of K. Columns are added until that is
    under `tolerance`, or until there are `rank` of them. The other arguments are those of `KDB`.
    """
    key, last = (tolerance, rank_cap(study.size, rank), bandwidth, standardize), _factors.get(study)
    if last is None or last[0] != key:
        _factors[study] = last = key, factorise(points(study, bandwidth, standardize), tolerance, key[1])
    return last[1]


def squared_distance(Z: Array, signed: Array) -> float:
    """vᵀKv for signed weights v, in blocks, so that memory is linear in the rows.

    Exact for up to 50,000 weighted rows. Beyond, it is the part of the distance that the span of up
    to 1,000 landmark rows holds, which is a lower bound.
    """
    used = np.flatnonzero(signed)
    Z, v = Z[used], signed[used]
    if len(Z) > EXACT_DISTANCE_ROWS:
        sample = Z[canonical_order(Z)[np.linspace(0, len(Z) - 1, 10_000).astype(int)]]
        small = factorise(sample, 1e-9, 1000)
        embedding = _embedding(sample[small.pivots], Z, v)
        return float(np.square(solve_triangular(small.F[small.pivots], embedding, lower=True)).sum())
    total = 0.0
    for rows in _blocks(len(Z), 256):
        own, later = Z[rows], slice(rows.stop, None)
        total += v[rows] @ (_sums(own, own, v[rows]) + 2 * _sums(own, Z[later], v[later]))
    return max(float(total), 0.0)


def _sums(A: Array, B: Array, v: Array) -> Array:
    """K(A, B) v."""
    return sum((_kernel(A, B[rows]) @ v[rows] for rows in _blocks(len(B), 256)), np.zeros(len(A)))


def _embedding(landmarks: Array, Z: Array, v: Array) -> Array:
    """K(landmarks, Z) v. With many terms nearly all points are central, and the exponentials would be the cost."""
    near, central = _squares(landmarks) <= CENTRAL, _squares(Z) <= CENTRAL
    found = np.empty(len(landmarks))
    found[~near] = _sums(landmarks[~near], Z, v)
    found[near] = _sums(landmarks[near], Z[~central], v[~central])
    found[near] += _series_sums(landmarks[near], Z[central], v[central])
    return found


def _series_sums(A: Array, B: Array, v: Array) -> Array:
    """K(A, B) v for central points, from exp(−‖a − b‖²) = exp(−‖a‖²) exp(−‖b‖²) Σ tᵏ/k!, where t = 2aᵀb.

    The terms up to t² need only B's moments. As |t| ≤ 0.1, the rest is so small that single precision and
    the terms up to t⁶ leave each kernel value within 1e-10, and most within 1e-13.
    """
    u = v * np.exp(-_squares(B))
    total = u.sum() + 2 * A @ (u @ B) + 2 * np.einsum("ij,ij->i", A @ gram(B, u), A)
    left, right, u = B.astype(np.float32), (2 * A.T).astype(np.float32, order="C"), u.astype(np.float32)
    for rows in _blocks(len(B), 192):
        t = left[rows] @ right
        power = t * t
        for factorial in (6, 24, 120, 720):
            power *= t
            total += u[rows] @ power / factorial
    return total * np.exp(-_squares(A))
