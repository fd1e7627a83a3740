"""Give a finished solution the derivatives of the exact one: by the envelope theorem for power, else implicitly."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbf._derivatives.envelope import along_worst_errors, change_in_power
from jaxbf._engine.members import Anchor, Solved
from jaxbf._engine.results import to_beamformers
from jaxbf._form.scaling import to_form
from jaxbf._form.screening import screen
from jaxbf._linalg.products import total
from jaxbf._methods.interface import Method
from jaxbf._problem import BaseProblem
from jaxbf._runtime.batching import in_trace
from jaxbf._solution import Solution, Status

_MOVING = ("power", "lower_bound", "beamformers")


def with_derivatives(method: Method, lanes: int, problem: BaseProblem, solved: Solved) -> Solution:
    """`solved` as a function of `problem`, with the same values. Members that are not OPTIMAL are constant."""
    solution = solved.solution
    fields = {name: getattr(solution, name) for name in _MOVING}
    moving = _attach(method, lanes, fields, problem, solution.status, solution._restart.pivots, solved.anchor)
    return dataclasses.replace(solution, **moving)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _attach(
    method: Method,
    lanes: int,
    fields: dict[str, Array],
    problem: BaseProblem,
    status: Int[Array, " member"],
    pivots: Int[Array, "member cell span"],
    anchor: Anchor,
) -> dict[str, Array]:
    optimal = status == Status.OPTIMAL
    # With the OPTIMAL members first, the others fill parts of their own, where no linear solve runs.
    place = jnp.where(optimal, jnp.cumsum(optimal), optimal.sum() + jnp.cumsum(~optimal)) - 1
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(place)))
    members = jax.tree.map(lambda leaf: leaf[order], (problem, optimal, pivots, anchor))
    # A reverse pass then stores nothing new, and computes only what the fields that were used need.
    work = jax.checkpoint(lambda part: _stand_ins(method, lanes, *part), prevent_cse=False)
    power, beams = (leaf[place] for leaf in in_trace(work, members, lanes))
    stand_ins = zip(_MOVING, (power, power, beams), strict=True)
    return {name: _moving_as(fields[name], stand_in, optimal) for name, stand_in in stand_ins}


def _stand_ins(
    method: Method,
    lanes: int,
    problem: BaseProblem,
    optimal: Bool[Array, " member"],
    pivots: Int[Array, "member cell span"],
    anchor: Anchor,
) -> tuple[Float[Array, " member"], Complex[Array, "member bs user antenna"]]:
    """Arrays with the derivatives of power and beams."""
    layout = method.layout
    form, units = to_form(layout, screen(problem, optimal), layout.from_stations(pivots))
    anchor = jax.tree.map(layout.from_stations, anchor)
    moving = along_worst_errors(form, anchor.beams)
    power = total(layout.by_cell(units.power * change_in_power(method, lanes, moving, anchor.inner)))
    return power, to_beamformers(layout, form, units, method.optimum(lanes, moving, anchor.inner))


@jax.custom_jvp
def _moving_as(value: Array, stand_in: Array, optimal: Array) -> Array:
    return value


@_moving_as.defjvp
def _moving_as_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, _, optimal = primals
    return _moving_as(*primals), jnp.where(optimal.reshape(-1, *[1] * (value.ndim - 1)), tangents[1], 0)
