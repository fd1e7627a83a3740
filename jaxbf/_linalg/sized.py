"""Kernels for any size, with the batch last: written out while small, and by dot products or the library above that."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Shaped

from jaxbf._linalg import dense
from jaxbf._linalg.cholesky import inverse_cholesky
from jaxbf._linalg.products import adjoint, matmul, matvec, total
from jaxbf._runtime.fusing import long_sums

# The longest side for which written-out sums are faster than a dot product or a library call for each matrix.
SMALL = 8


def batch_first(matrix: Shaped[Array, "row column *batch"]) -> Shaped[Array, "*batch row column"]:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def batch_last(matrix: Shaped[Array, "*batch row column"]) -> Shaped[Array, "row column *batch"]:
    return jnp.moveaxis(matrix, (-2, -1), (0, 1))


def summed(terms: Shaped[Array, "..."], axis: int = 0) -> Shaped[Array, "..."]:
    """The sum along `axis`."""
    return total(terms, axis) if terms.shape[axis] <= SMALL else long_sums(terms, axis)


def product(left: Inexact[Array, "row inner *batch"], right: Inexact[Array, "inner column *batch"]) -> Array:
    """The matrix product. Batch axes broadcast."""
    return matmul(left, right) if len(right) <= SMALL else jnp.einsum("ik...,kj...->ij...", left, right)


def applied(matrix: Inexact[Array, "row inner *batch"], vector: Inexact[Array, "inner *batch"]) -> Array:
    """The product with a vector."""
    return matvec(matrix, vector) if len(vector) <= SMALL else long_sums(matrix * vector, 1)


def inverse_root(matrix: Inexact[Array, "size size *batch"]) -> Inexact[Array, "size size *batch"]:
    """``L^-1`` for ``matrix = L L^H``; not finite unless the matrix is positive definite."""
    if len(matrix) <= SMALL:
        return inverse_cholesky(matrix)
    lower = dense.cholesky(batch_first(matrix))
    return batch_last(dense.solve_lower(lower, jnp.broadcast_to(jnp.eye(len(matrix), dtype=lower.dtype), lower.shape)))


class Root(NamedTuple):
    """``L`` with ``L L^H = matrix``: its inverse while small, and above that itself, with the batch first."""

    held: Inexact[Array, "..."]

    @classmethod
    def of(cls, matrix: Inexact[Array, "size size *batch"]) -> "Root":
        return cls(inverse_cholesky(matrix) if len(matrix) <= SMALL else dense.cholesky(batch_first(matrix)))

    def forward(self, columns: Inexact[Array, "size column *batch"], adjoint_of: bool = False) -> Array:
        """``L^-1 columns``."""
        if len(columns) <= SMALL:
            return matmul(adjoint(self.held) if adjoint_of else self.held, columns)
        return batch_last(dense.solve_lower(self.held, batch_first(columns), adjoint_of))

    def backward(self, columns: Inexact[Array, "size column *batch"]) -> Array:
        """``L^-H columns``."""
        return self.forward(columns, adjoint_of=True)
