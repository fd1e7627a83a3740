"""Each kernel against the obvious NumPy line. Kernels keep the batch last, and NumPy keeps it first."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxbf._linalg import ball, cholesky, dense, eigen, elimination, hermitian, jacobi, products
from jaxbf._runtime.plain import plain_arithmetic
from tests.engine.cases import slow
from tests.validate.cases import complex_normal

BATCH = 8


@pytest.fixture(params=[contextlib.nullcontext, plain_arithmetic], ids=["tuned", "plain"])
def arithmetic(request):
    with request.param():
        yield


def run(kernel, *arrays):
    found = jax.jit(kernel)(*(np.moveaxis(array, 0, -1) for array in arrays))
    return jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0), found)


def random(*shape, seed=0):
    return complex_normal(np.random.default_rng(seed), BATCH, *shape)


def adjoint(matrix):
    return matrix.conj().swapaxes(-1, -2)


def identities(size):
    return np.broadcast_to(np.eye(size), (BATCH, size, size))


def with_spectra(size):
    """Hermitian matrices: zero, the identity, rank one, tied, graded and random."""
    spectra = random(size).real
    spectra[:5] = 0
    spectra[1], spectra[2, 0], spectra[3], spectra[4] = 1, 3, np.arange(size) // 2 - 1, 1e-3 ** np.arange(size)
    basis = np.linalg.qr(random(size, size, seed=1))[0]
    matrix = basis * spectra[:, None] @ adjoint(basis)
    return (matrix + adjoint(matrix)) / 2


@pytest.mark.parametrize("size", [1, 2, 3, 6, slow(17)])
def test_eigh(size):
    matrix = with_spectra(size)
    values, vectors, left = run(eigen.eigh, matrix)
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=1e-12)
    assert_allclose(adjoint(vectors) @ vectors, identities(size), atol=1e-12)
    rest = np.linalg.norm(adjoint(vectors) @ matrix @ vectors - values[:, None] * np.eye(size), 2, (1, 2))
    assert (rest <= left + 1e-12).all()
    assert left.max() < 1e-9


@pytest.mark.parametrize("size", [3, 6, slow(9)])
def test_one_sweep_squares_what_is_off_the_diagonal_on_every_platform(size, arithmetic):
    noise = 1e-4 * random(size, size)
    matrix = np.diag(np.arange(size)) + noise + adjoint(noise)

    def sweep(matrix, basis):
        packed, basis = jacobi.sweeps(hermitian.pack(matrix), hermitian.split(basis))
        return hermitian.unpack(packed), basis.join()

    rotated, vectors = run(sweep, matrix, identities(size) + 0j)
    assert_allclose(adjoint(vectors) @ vectors, identities(size), atol=1e-13)
    assert_allclose(adjoint(vectors) @ matrix @ vectors, rotated, atol=1e-13)
    assert abs(rotated * (1 - np.eye(size))).max() < 1e-6


@pytest.mark.parametrize("size", [1, 5])
def test_top_eigenpair(size):
    matrix = with_spectra(size) @ with_spectra(size)
    value, vector = run(eigen.top_eigenpair, matrix)
    top = np.linalg.eigvalsh(matrix)[:, -1]
    assert (value >= top * (1 - 1e-13)).all()
    assert_allclose(value, top, rtol=1e-8, atol=1e-100)
    assert_allclose(np.einsum("mi,mij,mj->m", vector.conj(), matrix, vector).real, top, rtol=1e-8)
    assert_allclose(np.linalg.norm(vector[top > 0], axis=-1), 1)


@pytest.mark.parametrize("size", [1, 5, 9])
def test_the_inverse_of_a_cholesky_factor(size):
    matrix = random(size, 2 * size) @ adjoint(random(size, 2 * size))
    matrix[0] *= -1
    found = run(lambda matrix: cholesky.cholesky(matrix).inverse, matrix)
    assert_allclose(found[1:], np.linalg.inv(np.linalg.cholesky(matrix[1:])), atol=1e-12)
    assert not np.isfinite(found[0]).all()


@pytest.mark.parametrize("size", [1, 7, 50, 97])
def test_a_cholesky_factor_solves_both_ways(size, arithmetic):
    root, columns = random(size, 2 * size).real * 10 ** np.linspace(-3, 3, size)[:, None], random(size, 2).real
    matrix = root @ adjoint(root)

    def both(matrix, columns):
        factor = cholesky.cholesky(matrix, nearly_singular=True)
        return factor.forward(columns), factor.backward(columns), products.matmul(factor.inverse, columns)

    lower = np.linalg.cholesky(matrix)
    for found, factor in zip(run(both, matrix, columns), (lower, adjoint(lower), lower), strict=True):
        assert_allclose(found, np.linalg.solve(factor, columns), rtol=1e-7)


def test_packed_hermitian_matrices(arithmetic):
    matrix, factor, weights = with_spectra(4), random(4, 3), random(3).real

    def kernels(matrix, factor, weights):
        packed, parts = hermitian.pack(matrix), hermitian.split(factor)
        products = hermitian.congruence(packed, parts), hermitian.outer(parts), hermitian.outer(parts, weights)
        return packed, [hermitian.unpack(one) for one in (packed, *products)]

    packed, found = run(kernels, matrix, factor, weights)
    assert_allclose(np.linalg.norm(packed, axis=(1, 2)), np.linalg.norm(matrix, axis=(1, 2)))
    products = adjoint(factor) @ matrix @ factor, factor @ adjoint(factor), factor * weights[:, None] @ adjoint(factor)
    assert_allclose(found[0], matrix, atol=1e-14)
    for one, expected in zip(found[1:], products, strict=True):
        assert_allclose(one, expected, atol=1e-13)


def test_orthonormalise_counts_only_some_rows(arithmetic):
    matrix, counted = random(7, 3), np.tile([1.0] * 5 + [0.0] * 2, (BATCH, 1))
    upper = adjoint(np.linalg.cholesky(adjoint(matrix[:, :5]) @ matrix[:, :5]))
    assert_allclose(run(elimination.orthonormalise, matrix, counted), matrix @ np.linalg.inv(upper), atol=1e-12)


@pytest.mark.parametrize("shape", [(140, 9), (129, 131)], ids=str)
def test_a_tall_qr_with_absent_and_repeated_columns(shape, arithmetic):
    matrix = random(*shape)
    matrix[0], matrix[1, :, 2], matrix[2, :, 3] = 0, 0, matrix[2, :, 1]
    basis, upper = map(np.asarray, jax.jit(dense.qr)(matrix))
    assert_allclose(adjoint(basis) @ basis, identities(min(shape)), atol=1e-13)
    assert_allclose(basis @ upper, matrix, atol=1e-12)
    assert_allclose(basis[3:], np.linalg.qr(matrix[3:])[0], atol=1e-11)
    assert not np.tril(upper, -1).any()


def test_below_zeros_a_tall_qr_keeps_the_digits_of_short_rows(arithmetic):
    """The bounds rely on that. Orthonormal columns stay as they are, but for their signs."""
    lengths = 10.0 ** np.random.default_rng(0).integers(-12, 1, (150, 1))
    columns = np.kron(random(50, 1), np.eye(3)) * lengths
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True) @ np.linalg.qr(random(3, 3))[0]
    basis = jax.jit(dense.qr)(np.concatenate([0 * columns[:, :3], columns @ np.triu(1 + abs(random(3, 3)))], 1))[0]
    assert_allclose(abs(basis[:, 3:]), abs(columns), rtol=1e-11)


def test_the_librarys_solve_pivots():
    matrix, right = random(6, 6).real * (1 - np.eye(6)), random(6).real
    assert_allclose(jax.jit(dense.solve)(matrix, right), np.linalg.solve(matrix, right[..., None])[..., 0], atol=1e-11)


def test_solve_dominant():
    matrix, right = 8 * np.eye(6) - abs(random(6, 6)), random(6).real
    expected = np.linalg.solve(matrix, right[..., None])[..., 0]
    assert_allclose(run(elimination.solve_dominant, matrix, right), expected, atol=1e-13)


def test_a_graded_basis_spans_its_columns_in_order_of_priority():
    columns, priority = random(6, 4), np.tile([1.0, 1e4, 1e12, 1e8], (BATCH, 1))
    columns[0, :, 1], columns[1, :, 0] = columns[0, :, 2], columns[1, :, 2] + 1e-9 * columns[1, :, 0]
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    columns[2] = columns[3, :, 3] = 0
    given = np.full((BATCH, 4), -1, np.int32)
    given[7] = [0, 1, 2, 3]
    basis, pivots = run(elimination.graded_basis, columns, priority, given)
    assert_allclose(adjoint(basis) @ basis, identities(4), atol=1e-13)
    assert_allclose(basis @ adjoint(basis) @ columns, columns, atol=1e-13)
    assert pivots[4:].tolist() == [[2, 3, 1, 0]] * 3 + [[0, 1, 2, 3]]


@pytest.mark.parametrize(("terms", "size"), [(2, 5), (3, 2)])
def test_compress_and_lift(terms, size):
    spread, point = random(terms, size), random(terms, seed=1)
    spread[0], spread[1, 1] = 0, 2j * spread[1, 0]

    def kernels(spread, point):
        reach, directions = ball.compress(spread)
        return reach, directions, ball.lift(point, directions)

    reach, directions, lifted = run(kernels, spread, point)
    assert_allclose(reach @ directions, spread, atol=1e-13)
    assert_allclose(spread @ lifted[..., None], reach @ point[..., None], atol=1e-12)
    assert (np.linalg.norm(lifted, axis=1) <= np.linalg.norm(point, axis=1) + 1e-12).all()


def ball_minimum(centre, reach, weights):
    """By strong duality, as a concave maximum over the ball's multiplier."""
    values, vectors = np.linalg.eigh(adjoint(reach) * weights @ reach)
    pull, shift = abs(adjoint(vectors) @ adjoint(reach) @ (weights * centre)) ** 2, max(-values[0], 0)

    def loss(extra):
        return shift + np.exp(extra) + (pull / (values + shift + np.exp(extra))).sum()

    found = optimize.minimize_scalar(loss, bounds=(-40, 10), options={"xatol": 1e-10})
    return weights @ abs(centre) ** 2 - found.fun


def test_a_barrier_spreads_the_minimum_on_a_ball_into_a_cloud_that_fills_it():
    centre, reach, weights = random(3), random(3, 3, seed=1), np.tile([1.0, -0.5, -0.2], (BATCH, 1))
    centre[0], barrier = 0, np.geomspace(1e-6, 1, BATCH)
    found = run(lambda *given: tuple(ball.centre_on_ball(*given[:3], 30, given[3])), centre, reach, weights, barrier)
    value, _, point, _, curvatures = found
    expected = np.array([ball_minimum(*member) for member in zip(centre, reach, weights, strict=True)])
    assert (value <= expected + 1e-10).all() and (value >= expected - 3 * barrier - 1e-10).all()
    assert_allclose((abs(point) ** 2 + barrier[:, None] / curvatures).sum(1), 1, atol=1e-6)


@pytest.mark.parametrize("steps", [0, 30])
def test_the_minimum_on_a_ball_with_the_hard_case(steps):
    centre, reach, weights = random(3), random(3, 3, seed=1), np.tile([1.0, -0.5, -0.2], (BATCH, 1))
    centre[0] = reach[1] = 0
    centre[2], reach[2] = [0.1, 0, 0], np.eye(3)
    centre[3], weights[3] = 0.01 * centre[3], 1
    value, point = run(lambda *given: ball.minimise_on_ball(*given, steps), centre, reach, weights)
    expected = np.array([ball_minimum(*member) for member in zip(centre, reach, weights, strict=True)])
    assert (value <= expected + 1e-10).all()
    assert (np.linalg.norm(point, axis=1) <= 1 + 1e-12).all()
    if steps:
        assert_allclose(value, expected, atol=1e-9)
        assert_allclose((weights * abs(centre + (reach @ point[..., None])[..., 0]) ** 2).sum(1), expected, atol=1e-9)
