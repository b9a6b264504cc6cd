"""A coded matrix against the dense one that its definition gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from balancing.support.arrays import frozen, gram, is_same, row_squares, weighted_variance
from balancing.support.bases import Codes, Part
from balancing.support.coded import Coded
from balancing.support.memory import remembered, totals
from balancing.support.symmetric import invert_symmetric, null_space, solve_symmetric

ROWS = 40
seeds = st.integers(0, 2**32 - 1)


def drawn(rng):
    """Each kind of part, on shuffled columns of its own. The dense twin is built without the library."""
    columns, parts = np.split(rng.permutation(14), [4, 8, 11]), []
    whole = np.tile(shift := rng.normal(size=14) * rng.integers(0, 2, 14), (ROWS, 1))
    for own, values in zip(columns[:2], (None, rng.normal(size=ROWS)), strict=True):
        codes, table = rng.integers(0, 6, ROWS), rng.normal(size=(7, 4)) * (rng.random((7, 4)) < 0.5)
        parts.append(Part(Codes(codes, 7, values), sparse.csr_array(table), own))
        whole[:, own] += table[codes] * (1 if values is None else values[:, None])
    for own, kind in zip(columns[2:], (np.asarray, sparse.csr_array), strict=True):
        block = rng.normal(size=(ROWS, 3)) * (rng.random((ROWS, 3)) < 0.6)
        parts.append(Part(kind(block), None, own))
        whole[:, own] += block
    return Coded(ROWS, tuple(parts[place] for place in rng.permutation(4)), shift), whole


def same(found, expected):
    assert_allclose(np.asarray(found), expected, atol=1e-10)


@settings(max_examples=25)
@given(seeds)
def test_products_are_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    (A, a), (B, b) = drawn(rng), drawn(rng)
    w, G, W = rng.normal(size=ROWS), rng.normal(size=(14, 14)), rng.normal(size=(3, ROWS))
    scaled, rescaled = A * w[:, None], a * w[:, None]
    for X, x in ((A, a), (scaled, rescaled), (A + scaled + B, a + rescaled + b)):
        same(X, x)
        same(X @ G[0], x @ G[0])
        same(X @ G, x @ G)
        same(w @ X, w @ x)
        same(W @ X, W @ x)
        same(X.T @ W.T, x.T @ W.T)
        same(G[0] @ X.T, G[0] @ x.T)
        for Y, y in ((X, x), (A, a), (B, b), (Coded.of(b), b)):
            same(gram(X, w, Y), x.T * w @ y)
            same(X.paired(G, Y), np.diag(x @ G @ y.T))
        sums, loadings = W * (W > 0), G * (G > 1)
        same(X.summed(sparse.csr_array(sums), sparse.csr_array(loadings)), sums @ x @ loadings)
        assert (np.asarray(X.bound()) >= np.abs(x) - 1e-12).all()
    same(gram(b, w, A), b.T * w @ a)
    same(row_squares(A), np.square(a).sum(axis=1))
    same(weighted_variance(A, w**2), np.cov(a.T, aweights=w**2).diagonal())


@settings(max_examples=25)
@given(seeds)
def test_slices_and_arithmetic_stay_coded(seed):
    rng = np.random.default_rng(seed)
    (A, a), v, rows = drawn(rng), rng.uniform(1, 2, 14), rng.integers(0, ROWS, 9)
    chosen, places = rng.integers(0, 14, 6), rng.permutation(60)[:ROWS]
    for change in (
        lambda X: X[3:20],
        lambda X: X[rows],
        lambda X: X[a[:, 0] >= a[0, 0]],
        lambda X: X[5:, chosen],
        lambda X: X[:, v > v.min()],
        lambda X: (X - v) / v * 2,
        lambda X: (X.T * v[:, None])[chosen].T,
    ):
        assert isinstance(change(A), Coded)
        same(change(A), change(a))
    for change in (lambda X: X[-1], lambda X: X[2:, 5], lambda X: X[4, 2], lambda X: X[rows[:6], chosen], np.exp):
        same(change(A), change(a))
    same(Coded.beside([a, A, np.broadcast_to(2.0, (ROWS, 1))]), np.column_stack([a, a, np.full(ROWS, 2)]))
    expected = np.zeros((60, 14))
    expected[places] = 3 * a
    same(A.placed(places, 60, 3.0), expected)


def test_sameness_goes_by_value():
    A, _ = drawn(np.random.default_rng(0))
    changed = np.asarray(A).copy()
    assert is_same(A[5:], A[5:])
    assert is_same(changed, A)
    changed[-1, -1] += 1
    assert not is_same(A, changed)
    assert not is_same(A[1:], A[:-1])


def test_a_coded_matrix_is_read_only():
    A, _ = drawn(np.random.default_rng(0))
    with pytest.raises(ValueError, match="read-only"):
        A *= 2


@pytest.mark.parametrize("kind", ["full", "collinear", "nearly collinear", "indefinite"])
def test_a_large_inverse_is_the_pseudo_inverse(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 230)) * rng.lognormal(size=230)
    if kind != "full":
        X[:, 7], X[:, 50], X[:, 200] = X[:, :5].sum(axis=1), 0, X[:, 100]
    X[:, 201] = X[:, 3] + 1e-4 * X[:, 201] if kind == "nearly collinear" else X[:, 201]
    products = X.T * np.where(np.arange(900) < 800 * (kind == "indefinite"), -1, 1) @ X
    scale = np.sqrt(np.where(products.diagonal(), np.abs(products.diagonal()), 1))
    units = np.outer(scale, scale)
    expected = np.linalg.pinv(products / units, rcond=1e-12, hermitian=True)
    assert_allclose(invert_symmetric(products) * units, expected, atol=1e-6 * np.abs(expected).max())
    assert_allclose(products @ solve_symmetric(products, products[0]), products[0], atol=1e-6 * products[0, 0] ** 2)
    null = null_space(products)
    assert null.shape[1] == 3 * (kind != "full")
    assert_allclose(X @ null, 0, atol=1e-5)


def test_known_totals_serve_only_the_same_weights_and_rows():
    rng = np.random.default_rng(0)
    X, w = frozen(rng.normal(size=(50, 300))), rng.random(25)
    nudged = w + 1e-9 * (np.arange(25) == 3)
    for weights, rows in ((w, X[:25]), (w / 7, X[:25]), (nudged, X[:25]), (nudged, X[25:]), (w - w.mean(), X[25:])):
        found = totals(weights, rows)
        assert_allclose(found, weights @ rows, atol=1e-13, rtol=0)
        found[:] = 0  # the caller's to change


def test_only_our_own_matrices_are_remembered():
    ours, theirs, calls = frozen(np.ones((3, 2))), np.ones((3, 2)), []

    def sums(matrix):
        calls.append(matrix)
        return matrix.sum(axis=0)

    for matrix in (ours, ours[:], theirs, theirs):
        remembered(sums, matrix)
    assert len(calls) == 3
