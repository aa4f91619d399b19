import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from sglmm._core.errors import NumericalError
from sglmm._core.linalg import Pattern, elimination
from sglmm._core.linalg.zero_sum import ZeroSumFactor


def laplacian(side):
    path = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    adjacency = sp.kronsum(path, path)
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def random_sparse(size, seed):
    root = sp.random_array((size, size), density=2 / size, rng=seed)
    return sp.csr_array(root @ root.T + sp.eye_array(size))


def arrow(size):
    matrix = sp.lil_array(sp.eye_array(size) * size)
    matrix[3, :], matrix[:, 3], matrix[3, 3] = 1, 1, size
    return sp.csr_array(matrix)


def with_independent_effects(side):
    """Each joins two cells of a grid and nothing else, so that it makes a panel of one column."""
    eye = sp.eye_array(side**2)
    loading = sp.hstack([eye + sp.eye_array(side**2, k=1), 0.7 * eye])
    return sp.csr_array(loading.T @ loading + sp.block_diag([laplacian(side) + eye, eye]))


def crossed(side, groups, visits):
    """A grid whose every cell is seen with several groups, drawn at random."""
    cells = np.tile(np.arange(side**2), visits)
    members = np.random.default_rng(0).integers(groups, size=len(cells))
    loading = sp.hstack([sp.eye_array(side**2, format="csr")[cells], sp.eye_array(groups, format="csr")[members]])
    return sp.csr_array(loading.T @ loading + sp.block_diag([laplacian(side), sp.eye_array(groups)]))


MATRICES = {
    "independent effects": lambda: with_independent_effects(20),
    "diagonal": lambda: sp.csr_array(sp.diags_array(np.arange(1.0, 9))),
    "small": lambda: laplacian(6) + sp.eye_array(36),
    "grid": lambda: laplacian(30) + 0.01 * sp.eye_array(900),
    "forest": lambda: random_sparse(700, 1),
    "wide": lambda: (random_sparse(900, 2) @ random_sparse(900, 2)).rint() + 20 * sp.eye_array(900),
    "arrow": lambda: arrow(500),
    "components": lambda: sp.block_diag([laplacian(20), laplacian(9), np.eye(5)], "csr") + sp.eye_array(486),
}


def assert_factor_has(factor, pattern, inverse, log_det):
    rhs = np.random.default_rng(0).normal(size=(pattern.size, 3))
    root = factor.solve_lt(np.eye(pattern.size))
    assert factor.log_det == pytest.approx(log_det, rel=1e-10)
    np.testing.assert_allclose(factor.solve(rhs), inverse @ rhs, atol=1e-9)
    np.testing.assert_allclose(factor.solve(rhs[:, 0]), inverse @ rhs[:, 0], atol=1e-9)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[pattern.rows, pattern.cols], atol=1e-9)
    rows = sp.random_array((150, pattern.size), density=2 / pattern.size, rng=0, format="csr")
    np.testing.assert_allclose(factor.inverse_forms(rows), (rows @ inverse @ rows.T).diagonal(), atol=1e-9)


@pytest.mark.parametrize("name", MATRICES)
def test_factor_matches_dense_algebra(name):
    matrix = MATRICES[name]()
    pattern, dense = Pattern.of(matrix), matrix.toarray()
    np.testing.assert_array_equal(pattern.matrix(pattern.values(matrix)).toarray(), dense)
    factor = pattern.factor(pattern.values(matrix))
    pattern.factor(2 * pattern.values(matrix))  # must leave the first factor alone
    assert_factor_has(factor, pattern, np.linalg.inv(dense), np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("name", ["wide", "forest", "arrow", "independent effects"])
def test_a_factor_that_is_cut_up_for_threads_is_the_same(name, monkeypatch):
    monkeypatch.setattr("sglmm._core.linalg.schedule._LEAST_WORK", 1e4)
    test_factor_matches_dense_algebra(name)
    for row in (0, -1):
        matrix = sp.lil_array(MATRICES[name]())
        matrix[row, row] = -1
        with pytest.raises(NumericalError):
            Pattern.of(matrix).factor(Pattern.of(matrix).values(matrix))


@pytest.mark.parametrize("name", ["grid", "forest", "arrow", "components"])
def test_a_factor_in_the_order_of_nested_dissection_is_the_same(name, monkeypatch):
    pytest.importorskip("pymetis", reason="PyMetis has no wheel for this platform")
    monkeypatch.setattr(elimination, "minimum_degree", elimination.nested_dissection)
    test_factor_matches_dense_algebra(name)


@pytest.mark.parametrize(("groups", "visits"), [(5, 1), (300, 3)])
def test_a_factor_in_the_order_for_crossed_effects_is_the_same(groups, visits):
    if groups > 5:
        pytest.importorskip("pymetis", reason="PyMetis has no wheel for this platform")
    matrix = crossed(30, groups, visits)
    pattern, dense = Pattern.of(matrix), matrix.toarray()
    pattern.order_crossings()
    np.testing.assert_array_equal(np.sort(pattern.elimination_order), np.arange(pattern.size))
    if groups == 5:
        assert set(pattern.elimination_order[-5:]) == set(range(900, 905))
    factor = pattern.factor(pattern.values(matrix))
    assert_factor_has(factor, pattern, np.linalg.inv(dense), np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("name", ["grid", "components", "independent effects"])
def test_a_map_needs_no_order_for_crossed_effects(name):
    pattern = Pattern.of(MATRICES[name]())
    pattern.order_crossings()
    assert pattern.elimination_order is None


def test_a_solid_is_dissected_because_that_saves_work():
    pytest.importorskip("pymetis", reason="PyMetis has no wheel for this platform")
    layout = sp.csr_array(sp.kronsum(laplacian(20), sp.eye_array(20, k=1) + sp.eye_array(20, k=-1)), dtype=np.int64)
    by_degree = elimination.Elimination.by(layout, elimination.minimum_degree(layout))
    assert elimination.cheapest_elimination(layout).operations < 0.8 * by_degree.operations


@pytest.mark.parametrize("name", ["diagonal", "small", "wide"])
def test_a_patterns_products_match_dense_algebra(name):
    matrix = MATRICES[name]()
    pattern, dense, vector = Pattern.of(matrix), matrix.toarray(), np.random.default_rng(0).normal(size=matrix.shape[0])
    np.testing.assert_allclose(pattern.dot(pattern.values(matrix), vector), dense @ vector, atol=1e-10)
    scaled = pattern.matrix(pattern.scaled(pattern.values(matrix), vector))
    np.testing.assert_allclose(scaled.toarray(), dense * np.outer(vector, vector))


@pytest.mark.parametrize("name", ["diagonal", "small", "grid"])
@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_a_matrix_without_a_factor_is_refused(name, entry):
    matrix = MATRICES[name]()
    pattern = Pattern.of(matrix)
    values = pattern.values(matrix)
    values[pattern.diagonal[4]] = entry
    with pytest.raises(NumericalError):
        pattern.factor(values)


@pytest.mark.parametrize("side", [4, 21])
def test_zero_sums_hold_even_where_the_matrix_is_singular(side):
    weights = np.random.default_rng(1).uniform(size=side**2)
    matrix = sp.block_diag([laplacian(side) + sp.diags_array(weights), laplacian(3), np.eye(2)], "csr")
    labels = np.repeat([0, 1, 2], [side**2, 9, 2])
    sets = sp.csr_array(np.array([labels == 0, labels == 1], float))
    basis = null_space(sets.toarray())
    reduced = basis.T @ matrix @ basis
    pattern = Pattern.of(matrix)
    factor = ZeroSumFactor(pattern, pattern.values(matrix), sets)
    assert_factor_has(factor, pattern, basis @ np.linalg.solve(reduced, basis.T), np.linalg.slogdet(reduced)[1])


def test_an_entry_off_a_pattern_is_refused_and_a_stored_zero_is_not():
    pattern, places = Pattern.of(sp.eye_array(3, format="csr")), ([0, 2], [0, 1])
    assert pattern.values(sp.csr_array(([2.0, 0.0], places), shape=(3, 3))).tolist() == [2, 0, 0]
    with pytest.raises(ValueError, match="off its pattern"):
        pattern.values(sp.csr_array(([2.0, 1.0], places), shape=(3, 3)))
