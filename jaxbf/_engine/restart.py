"""Warm starts: what a solution keeps of a method's last state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbf._linalg.products import total
from jaxbf._methods.interface import Method
from jaxbf._methods.reweighting import Guess, mark_entries
from jaxbf._runtime.lanes import Table

# A head start beats a warm start once the guess has moved by this much for each user, times this power of tol.
_MOST_MOVE, _TOL_POWER = 0.2, 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restart:
    """Single precision is enough for a start, and halves what a solution carries."""

    # The method's `kept`, and then the mark of its guess, if it has a head start.
    iterate: Float[Array, "*batch entry"]
    # The links that gave the basis; -1 where the member has nothing to resume from.
    pivots: Int[Array, "*batch cell span"]
    # What another problem must share to be started from this, and the method that can do so.
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    method: str = dataclasses.field(metadata={"static": True})


def no_restart(method: Method, batch: tuple[int, ...]) -> Restart:
    layout = method.layout
    entries = method.sizes.kept_entries + (mark_entries(layout) if method.head_start else 0)
    # NumPy's broadcasts take no memory.
    iterate: Any = np.broadcast_to(np.float32(0), (*batch, layout.cells * entries))
    pivots: Any = np.broadcast_to(np.int32(-1), (*batch, layout.cells, layout.span))
    # The clusters may change between two problems, and with them the number of stations that the form holds.
    whole = layout.with_all_groups
    shape = (whole.cells, whole.users, whole.span, whole.robust, whole.limits, whole.groups * whole.masked)
    return Restart(iterate, pivots, shape, method.name)


def resumes(
    method: Method, start: Restart, guess: Guess | None, tol: Float[Array, " station"]
) -> Bool[Array, " station"]:
    """Where there is a state to resume from, and a head start would not be nearer to the optimum."""
    layout, offered = method.layout, method.layout.everywhere(start.pivots[:, 0, 0] >= 0)
    if guess is None:
        return offered
    rows = start.iterate[:, layout.cells * method.sizes.kept_entries :]
    move = total((guess.mark - Table.like(guess.mark, layout.cells, rows).unpack()) ** 2)
    most = (_MOST_MOVE * tol**_TOL_POWER) ** 2 * total(1.0 * (guess.powers > 0))
    return offered & ~(guess.feasible & (layout.pooled(move - most) > 0))


def keep(
    method: Method, state: Any, guess: Guess | None, pivots: Int[Array, "span station"], solved: Bool[Array, " member"]
) -> Restart:
    kept = state.kept, None if guess is None else guess.mark
    rows, pivots = Table.of(kept, method.layout.cells).rows, method.layout.as_stations(pivots)
    return holding(method, jnp.where(solved[:, None], rows, 0), jnp.where(solved[:, None, None], pivots, -1))


def holding(method: Method, rows: Float[Array, "*batch entry"], pivots: Int[Array, "*batch cell span"]) -> Restart:
    return dataclasses.replace(no_restart(method, ()), iterate=rows.astype(jnp.float32), pivots=pivots)
