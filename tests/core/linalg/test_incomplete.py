"""The factor with no fill, against dense algebra."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from sglmm._core.errors import NumericalError
from sglmm._core.linalg import Pattern, incomplete_loops
from sglmm._core.linalg.bordered import screened
from sglmm._core.linalg.incomplete import IncompleteFactor, ScreenedPattern
from sglmm.adapters.terms.matern.conditionals import FLOOR, Cliques
from sglmm.adapters.terms.matern.ordering import Ordering
from sglmm.catalogue.fields.kernel import Kernel

SIZE = 600


@cache
def posterior(nu=0.5, neighbours=12, weight=1.0):
    rng = np.random.default_rng(0)
    cliques = Cliques([Ordering.of(rng.uniform(size=(SIZE, 2)))], neighbours)
    roots = cliques.roots(Kernel(0.3, nu), FLOOR)[0]
    values = cliques.product(roots, roots)
    values[cliques.pattern.diagonal] += weight * rng.lognormal(size=SIZE)
    return ScreenedPattern(cliques.pattern, cliques.order), values


@pytest.mark.parametrize(("nu", "neighbours", "weight"), [(0.5, 12, 0.2), (1, 16, 5), (2.5, 24, 1)])
def test_its_solves_are_exact_and_the_rest_is_close(nu, neighbours, weight):
    pattern, values = posterior(nu, neighbours, weight)
    assert_is_close(IncompleteFactor(pattern, values), pattern, values)


@pytest.mark.parametrize("before", [0, 3, 8])
def test_so_they_are_with_a_border_of_crossed_groups_on_either_side(before):
    field, values = posterior(weight=0.2)
    rng = np.random.default_rng(3)
    groups = np.hstack([np.eye(count)[rng.integers(count, size=SIZE)] for count in (3, 5)])
    loading = sp.hstack([groups[:, :before], sp.eye_array(SIZE), groups[:, before:]])
    matrix = loading.T @ loading + sp.block_diag([np.eye(before), field.matrix(values), np.eye(8 - before)])
    pattern = screened(Pattern.of(matrix), before + field.order)
    factor = pattern.factor(values := pattern.values(matrix))
    assert_is_close(factor, pattern, values)
    is_border = ~pattern.is_inside
    exact = np.linalg.inv(matrix.toarray())[pattern.rows[is_border], pattern.cols[is_border]]
    np.testing.assert_allclose(factor.selected_inverse()[is_border], exact, atol=1e-7)


def assert_is_close(factor, pattern, values):
    dense, size = pattern.matrix(values).toarray(), pattern.size
    inverse, rhs = np.linalg.inv(dense), np.random.default_rng(1).normal(size=(size, 20)) * (np.arange(20) != 1)
    for some in (rhs[:, 0], rhs[:, 1], rhs[:, :0], rhs[:, :3], rhs):
        np.testing.assert_allclose(factor.solve(some), inverse @ some, atol=1e-7)
        assert np.linalg.norm(factor.solve_roughly(some) - inverse @ some) <= 0.1 * np.linalg.norm(inverse @ some)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=0.02)

    root = factor.solve_lt(np.eye(size))
    np.testing.assert_allclose(root.T @ dense @ root, np.eye(size), atol=1e-4)
    np.testing.assert_allclose(factor.solve_l(rhs), root.T @ rhs, atol=1e-7)
    np.testing.assert_allclose(factor.selected_inverse()[pattern.diagonal], inverse.diagonal(), rtol=0.01)
    rows = sp.random_array((150, size), density=3 / size, rng=0, format="csr")
    np.testing.assert_allclose(factor.inverse_forms(rows), (rows @ inverse @ rows.T).diagonal(), rtol=0.01)


@pytest.mark.parametrize(("size", "sheets"), [(1, 1), (3, 1), (41, 1), (42, 2), (43, 3), (20, 6)])
def test_its_factor_and_its_inverse_solve_their_equations_on_any_pattern(size, sheets):
    rng = np.random.default_rng(size)
    links = np.kron(np.tril(rng.uniform(size=(size, size)) < 0.2) | np.eye(size, dtype=bool), np.ones((sheets, sheets)))
    lower = np.tril(links * rng.uniform(-1, 1, links.shape), -1)
    matrix = lower + lower.T + 30 * np.eye(len(lower))
    pattern = ScreenedPattern(Pattern.of(sp.csr_array(matrix)), np.arange(len(matrix)))
    rows, entries = pattern.layout, pattern.values(matrix)[pattern.sources]
    assert incomplete_loops.factorise(rows, entries)
    root, inverse = (
        sp.csr_array((each, rows.columns, rows.starts)).toarray()
        for each in (entries, incomplete_loops.invert(rows, entries))
    )
    ordered, is_kept = matrix[np.ix_(pattern.order, pattern.order)], root != 0
    np.testing.assert_allclose((root.T @ root)[is_kept], ordered[is_kept], atol=1e-12)
    takahashi = root @ (inverse + np.tril(inverse, -1).T)
    np.testing.assert_allclose(takahashi[is_kept], np.diag(1 / root.diagonal())[is_kept], atol=1e-12)


def test_with_no_data_it_is_the_priors_own_factor():
    pattern, values = posterior(weight=0.0)
    factor = IncompleteFactor(pattern, values)
    assert factor.distortion() < 1e-9
    assert factor.log_det == pytest.approx(np.linalg.slogdet(pattern.matrix(values).toarray())[1], abs=1e-7)


def test_its_selected_inverse_is_the_derivative_of_its_own_log_determinant():
    pattern, values = posterior(neighbours=6)
    step = 1e-6 * np.random.default_rng(2).normal(size=len(values))
    below, above = (IncompleteFactor(pattern, values + sign * step).log_det for sign in (-1, 1))
    slope = (IncompleteFactor(pattern, values).selected_inverse() * pattern.multiplicity) @ step
    exact = (np.linalg.inv(pattern.matrix(values).toarray()) * pattern.matrix(step).toarray()).sum()
    assert abs((above - below) / 2 - slope) < 0.01 * abs(exact - slope)


def test_in_an_order_that_does_not_screen_the_complete_factor_stands_in():
    pattern, values = posterior(1, 16, 0.01)
    assert isinstance(pattern.factor(values), IncompleteFactor)
    factor = ScreenedPattern(pattern, pattern.order[::-1]).factor(values)
    assert not isinstance(factor, IncompleteFactor)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(pattern.matrix(values).toarray())[1], abs=1e-6)


@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_a_matrix_without_a_factor_is_refused(entry):
    pattern, values = posterior()
    with pytest.raises(NumericalError):
        pattern.factor(np.where(np.arange(len(values)) == pattern.diagonal[4], entry, values))
