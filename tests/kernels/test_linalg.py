import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jsem_kernels.linalg import Dense, Unrolled, stacked

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("storage", [Unrolled, Dense])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_factorisations_match_numpy(storage, size):
    tall = np.random.default_rng(size).normal(size=(7, size + 2, size))

    def compute(array):
        matrix = storage.from_array(array)
        gram = matrix.gram()
        factor = gram.cholesky()
        results = factor, matrix.r_factor(), factor.cholesky_solve(matrix.T), factor.invert_upper()
        return [result.to_array() for result in results], gram.smallest_eigenvalue()

    (factor, r, solution, inverse), smallest = jax.jit(jax.vmap(compute))(tall)
    gram = tall.mT @ tall
    assert_allclose(factor, np.linalg.cholesky(gram).mT, atol=1e-12)
    assert_allclose(np.abs(r), np.abs(np.linalg.qr(tall, mode="r")), atol=1e-12)
    assert_allclose(solution, np.linalg.pinv(tall), atol=1e-11)
    assert_allclose(inverse, np.linalg.inv(factor), atol=1e-11)
    assert_allclose(smallest, np.linalg.eigvalsh(gram)[:, 0], rtol=1e-10)


@pytest.mark.parametrize("storage", [Unrolled, Dense])
@pytest.mark.parametrize("array", [[[1.0, 2, 3], [4, 5, 7]], [[0.0, 1], [0, 2], [0, 2]]])
def test_r_factor_of_a_deficient_matrix_keeps_its_cross_products(storage, array):
    array = np.array(array)
    r = storage.from_array(array).r_factor().to_array()
    assert_allclose(r.T @ r, array.T @ array, atol=1e-12)


def test_unrolled_matrices_refuse_mismatched_shapes():
    matrix = Unrolled.from_array(np.ones((2, 3)))
    with pytest.raises(ValueError, match="cannot multiply"):
        matrix @ matrix
    with pytest.raises(ValueError, match="do not match"):
        matrix + matrix.T


def test_stacked_inverse_root_inverts_the_cholesky_factor():
    tall = np.random.default_rng(0).normal(size=(5, 8, 4))
    gram = tall.mT @ tall
    inverse = jax.jit(stacked.inverse_root)(np.moveaxis(gram, 0, -1))
    assert_allclose(
        np.moveaxis(inverse, -1, 0), np.linalg.inv(np.linalg.cholesky(gram)), atol=1e-12
    )


@pytest.mark.parametrize("storage", [Unrolled, Dense])
def test_smallest_eigenvalue_whatever_the_gap(storage):
    gaps = np.r_[0, 10.0 ** -np.arange(1, 17)]
    values = np.r_[[[0, 0, 0, 0], [0, 1e-9, 0.5, 1]], [[0.01, 0.01 + gap, 0.6, 1] for gap in gaps]]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
    smallest = jax.jit(jax.vmap(lambda array: storage.from_array(array).smallest_eigenvalue()))
    assert_allclose(
        smallest(rotation * values[:, None] @ rotation.T), values[:, 0], rtol=0, atol=1e-14
    )


@pytest.mark.parametrize("storage", [Unrolled, Dense])
@pytest.mark.parametrize("size", [2, 4])
def test_eigenvectors_and_inverses_match_numpy(storage, size):
    square = np.random.default_rng(size).normal(size=(6, size, size))
    square[0], square[1] = np.eye(size), np.diag(np.arange(size, 0.0, -1))

    def compute(array):
        matrix = storage.from_array(array)
        inverse, log_determinant = matrix.invert()
        return [part.to_array() for part in (*matrix.gram().eigen(), inverse)], log_determinant

    (values, vectors, inverse), log_determinant = jax.jit(jax.vmap(compute))(square)
    assert_allclose(values[..., 0], np.linalg.eigvalsh(square.mT @ square), atol=1e-13)
    assert_allclose(vectors * values.mT @ vectors.mT, square.mT @ square, atol=1e-13)
    assert_allclose(inverse, np.linalg.inv(square), atol=1e-11)
    assert_allclose(log_determinant, np.linalg.slogdet(square)[1], atol=1e-12)
