"""The least value of an indefinite sum of squares over a ball: the trust-region problem, hard case included."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbf._linalg.eigen import eigh
from jaxbf._linalg.products import TINY, adjoint, at, matmul, matvec, positions, scale, squared, total, transpose
from jaxbf._runtime.loops import repeat

Terms = Float[Array, "term *batch"]


def compress(spread: Complex[Array, "term size *batch"]) -> tuple[Array, Array]:
    """Write ``spread = reach @ directions`` with a square `reach` and rows of `directions` orthonormal or zero."""
    terms = len(spread)
    index = positions(terms, spread.ndim - 2)
    negligible = 1e-28 * total(squared(spread), 1) + TINY

    def remove(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, rows = carry
        row = at(rows, step)
        overlap = matvec(rows, row.conj())
        norm = at(overlap, step).real
        inverse = jnp.where(norm > at(negligible, step), lax.rsqrt(norm), 0)
        column, unit = jnp.where(index >= step, scale(overlap, inverse), 0), scale(row, inverse)
        rows = jnp.where(index[:, None] == step, unit, rows - column[:, None] * unit)
        return jnp.where(index == step, column[:, None], reach), rows

    return repeat(terms, remove, (jnp.zeros((terms, terms, *spread.shape[2:]), spread.dtype), spread))


def minimise_on_ball(
    centre: Complex[Array, "term *batch"],
    reach: Complex[Array, "term term *batch"],
    weights: Float[Array, "term *batch"],
    steps: int,
) -> tuple[Float[Array, "*batch"], Complex[Array, "term *batch"]]:
    """Minimise ``sum(weights |centre + reach y|^2)`` over ``|y| <= 1``.

    Returns a value that never exceeds the minimum, however few the Newton `steps`, and a point of the ball.
    """
    values, vectors, slope, error = _diagonalised(centre, reach, weights)
    pull, lowest = squared(slope), values.min(0)
    shift, extra = multiplier(values, pull, steps)
    gaps = values + shift
    inverse = 1 / (gaps + extra)
    value = total(weights * squared(centre)) - shift - extra - error - total(pull * inverse)

    point = scale(slope, -inverse)
    length = total(squared(point))
    # In the hard case the point stops short of the sphere, and the lowest eigenvector takes up the rest.
    is_lowest = positions(len(values), values.ndim - 1) == values.argmin(0)
    filled = jnp.sqrt(squared(point) + jnp.maximum(1 - length, 0))
    stretched = jnp.where(squared(point) > TINY, scale(point, filled * lax.rsqrt(squared(point))), filled)
    point = scale(jnp.where(is_lowest & (lowest < 0), stretched, point), lax.rsqrt(jnp.maximum(length, 1)))
    return value, matvec(vectors, point)


def _diagonalised(
    centre: Complex[Array, "term *batch"], reach: Complex[Array, "term term *batch"], weights: Terms
) -> tuple[Terms, Complex[Array, "term term *batch"], Complex[Array, "term *batch"], Float[Array, "*batch"]]:
    """The quadratic's eigenvalues and eigenvectors, its slope along those, and the eigenvalues' error."""
    weighted = adjoint(scale(reach, weights[:, None]))
    values, vectors, error = eigh(matmul(weighted, reach))
    return values, vectors, matvec(adjoint(vectors), matvec(weighted, centre)), error


def multiplier(
    values: Terms, pull: Terms, steps: int, barrier: Float[Array, "*batch"] | None = None
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The ``m`` with ``sum(pull / (values + m)^2 + barrier / (values + m)) = 1``, from below and in two parts.

    The first part makes the least value 0. The second is apart since it may be lost in their sum.
    """
    shift = jnp.maximum(-values.min(0), 0)
    gaps = values + shift

    def newton(_: Array, extra: Array) -> Array:
        # The sum's inverse root is concave in the multiplier, so the steps rise to the root and never pass it.
        inverse = 1 / (gaps + extra)
        parts = steep = pull * inverse * inverse
        if barrier is not None:
            parts, steep = parts + barrier * inverse, parts + barrier / 2 * inverse
        length = total(parts)
        return extra + jnp.maximum(length * (jnp.sqrt(length) - 1) / (total(steep * inverse) + TINY), 0)

    alone = jnp.sqrt(pull) if barrier is None else barrier / 2 + jnp.sqrt(barrier**2 / 4 + pull)
    return shift, repeat(steps, newton, jnp.maximum((alone - gaps).max(0), 1e-17 * abs(values).max(0) + TINY))


class Centred(NamedTuple):
    """The problem of `minimise_on_ball` with a barrier, which spreads its point into a cloud."""

    # At most the minimum.
    value: Float[Array, "*batch"]
    multiplier: Float[Array, "*batch"]
    # The cloud's mean, and its axes. Along each, its variance is the barrier over the curvature.
    point: Complex[Array, "term *batch"]
    axes: Complex[Array, "term term *batch"]
    curvatures: Terms


def centre_on_ball(
    centre: Complex[Array, "term *batch"],
    reach: Complex[Array, "term term *batch"],
    weights: Terms,
    steps: int,
    barrier: Float[Array, "*batch"],
) -> Centred:
    values, vectors, slope, _ = _diagonalised(centre, reach, weights)
    shift, extra = multiplier(values, squared(slope), steps, barrier)
    curvatures = values + shift + extra
    value = total(weights * squared(centre) - squared(slope) / curvatures) - shift - extra
    return Centred(value, shift + extra, matvec(vectors, scale(slope, -1 / curvatures)), vectors, curvatures)


def lift(point: Complex[Array, "term *batch"], directions: Complex[Array, "term size *#batch"]) -> Array:
    """The point of the full ball that acts through `spread` as `point` acts through `reach`."""
    return matvec(transpose(directions).conj(), point)
