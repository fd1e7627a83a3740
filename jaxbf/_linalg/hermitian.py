"""Hermitian matrices packed as ``real + imag``: an isometry onto real matrices that halves work and memory."""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbf._linalg.products import totals, transpose
from jaxbf._runtime.staging import staged


class Split(NamedTuple):
    """A complex array with its parts apart, which vectorises where interleaved parts do not."""

    real: Float[Array, "..."]
    imag: Float[Array, "..."]

    def join(self) -> Complex[Array, "..."]:
        return lax.complex(self.real, self.imag)

    def pick(self, *index: object) -> "Split":
        return Split(self.real[index], self.imag[index])

    def adjoint(self) -> "Split":
        return Split(transpose(self.real), -transpose(self.imag))


def split(values: Complex[Array, "..."]) -> Split:
    return Split(values.real, values.imag)


def pack(matrix: Complex[Array, "size size *batch"]) -> Float[Array, "size size *batch"]:
    return matrix.real + matrix.imag


def unpack(packed: Float[Array, "size size *batch"]) -> Complex[Array, "size size *batch"]:
    return lax.complex(packed + transpose(packed), packed - transpose(packed)) * 0.5


def times(packed: Float[Array, "row row *batch"], factor: Split) -> tuple[Array, Array]:
    """``M factor`` as the sum and the difference of its real and imaginary parts."""

    def terms(run: Callable[[Array], Array]) -> list[Array]:
        own, other = run(transpose(packed))[:, :, None], run(packed)[:, :, None]
        re, im = run(factor.real)[:, None], run(factor.imag)[:, None]
        return [own * re + other * im, other * re - own * im]

    plus, minus = staged(lambda: totals(terms, len(packed)))
    return plus, minus


def congruence(packed: Float[Array, "row row *batch"], factor: Split) -> Float[Array, "column column *batch"]:
    """``factor^H M factor``, packed."""
    plus, minus = (part[:, None] for part in times(packed, factor))
    real, imag = factor.real[:, :, None], factor.imag[:, :, None]
    return totals(lambda run: [run(real) * run(plus) - run(imag) * run(minus)], len(packed))[0]


def outer(factor: Split, weights: Float[Array, "column *batch"] | None = None) -> Float[Array, "row row *batch"]:
    """``factor diag(weights) factor^H``, packed."""
    real, imag = transpose(factor.real), transpose(factor.imag)

    def terms(run: Callable[[Array], Array]) -> list[Array]:
        re, im = run(real), run(imag)
        plus, minus = re + im, im - re
        both = plus[:, :, None] * re[:, None] + minus[:, :, None] * im[:, None]
        return [
            both if weights is None else both * lax.expand_dims(run(weights), range(1, 1 + both.ndim - weights.ndim))
        ]

    return totals(terms, len(real))[0]
