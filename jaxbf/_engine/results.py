"""From where the loop ended to a solution in the problem's own units and axes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbf._bounds.multipliers import Dual
from jaxbf._engine import restart
from jaxbf._engine.loop import Outcome, Task
from jaxbf._engine.status import granted
from jaxbf._engine.verdict import Record
from jaxbf._form.form import Form, Units
from jaxbf._form.layout import Layout
from jaxbf._form.screening import Screening
from jaxbf._form.stations import with_idle
from jaxbf._linalg.hermitian import unpack
from jaxbf._linalg.products import TINY, adjoint, matmul, scale, squared, total
from jaxbf._methods.interface import Method, Optimum
from jaxbf._model.joint import unstack
from jaxbf._model.problem import BaseProblem
from jaxbf._model.solution import Certificate, History, Solution, Status
from jaxbf._runtime.joining import concatenate

Watts = Float[Array, " member"]


def to_solution(
    method: Method,
    problem: BaseProblem,
    tol: Float[Array, " member"],
    screening: Screening,
    task: Task,
    units: Units,
    outcome: Outcome,
) -> Solution:
    layout, form, record = method.layout, task.form, outcome.record
    columns = record.beams.vectors[:, layout.users :]
    found = Optimum(
        record.beams.vectors[:, : layout.users], matmul(columns, adjoint(columns)) if layout.extra else None
    )
    beams, extra = to_signals(layout, form, units, found)
    power = (problem.weights * station_powers(beams, extra)).sum(1)
    power, bound = _evidence(layout, record, units, screening, power)
    covariances = basis = None
    if method.is_relaxed and units.basis is not None:
        packed = jnp.where(form.active, outcome.state.covariances[:, :, : layout.users], 0)
        covariances = layout.as_users(_finite(unpack(packed)))
        basis = layout.as_stations(_finite(scale(units.basis, jnp.sqrt(units.power / units.weights)[:, None])))
        basis = with_idle(layout, units.places, basis, -2)
    claim = Solution(
        status=jnp.full(len(tol), Status.UNDECIDED),
        beamformers=beams,
        power=power,
        lower_bound=bound,
        certificate=_certificate(layout, problem, screening, units, record.dual),
        iterations=layout.by_cell(record.iterations).max(0).astype(jnp.int32),
        rank_one_gap=layout.as_users(record.rank_one_gap),
        history=_history(layout, units, outcome.trail) if outcome.trail is not None else None,
        _covariances=covariances,
        _basis=basis,
        _restart=None,
        differentiable=screening.usable,
        extra_covariance=extra,
    )
    solution = granted(claim, tol, screening.invalid)
    resumable = (solution.status == Status.OPTIMAL) & (solution.power > 0)
    kept = restart.keep(method, outcome.state, task.guess, units.pivots, resumable)
    solution = dataclasses.replace(solution, _restart=kept)
    return _without_cells(solution) if layout.masked else solution


def to_signals(
    layout: Layout, form: Form, units: Units, found: Optimum
) -> tuple[Complex[Array, "member bs user antenna"], Complex[Array, "member *bs array array"] | None]:
    """The beams and the extra signal's covariance in the problem's units, with ``h^H w`` real and positive."""
    beams, received = units.signals(found.beams), total(found.beams.conj() * form.channels[:, : layout.users])
    if layout.linear:
        # A user without an estimate has its beam's entries sum to a positive number instead.
        received = jnp.where(received == 0, total(beams).conj(), received)
        received = jnp.where(received == 0, 1, received)
    beams = layout.as_users(beams * scale(received, lax.rsqrt(squared(received) + TINY)))
    extra = found.extra_covariance
    if extra is not None:
        extra = units.signals(adjoint(units.signals(extra)))
        extra = layout.as_stations((extra + adjoint(extra)) * 0.5)
    if not layout.masked:
        return beams, extra
    beams = with_idle(layout, units.places, unstack(beams[:, 0], layout.groups), 1)
    return beams, None if extra is None else extra[:, 0]


def station_powers(
    beams: Complex[Array, "member bs user antenna"], extra: Complex[Array, "member *bs array array"] | None
) -> Float[Array, "member bs"]:
    powers = squared(beams).sum((2, 3))
    return powers if extra is None else powers + jnp.diagonal(extra.real, 0, -2, -1).reshape(*powers.shape, -1).sum(-1)


def _in_watts(layout: Layout, units: Units, values: Float[Array, "*axes station"]) -> Float[Array, "*axes member"]:
    values = layout.by_cell(values * units.power)
    return values[..., 0, :] if layout.coupled else total(values, values.ndim - 2)


def _evidence(layout: Layout, record: Record, units: Units, screening: Screening, power: Watts) -> tuple[Watts, Watts]:
    """The power of the beams if they keep every promise, and the bound that the certificate proves."""
    has_beams = (_in_watts(layout, units, record.beams.power) < np.inf) & screening.usable
    proven = layout.any_station(record.dual.bound == np.inf) | screening.conflicts.found
    # A finite bound that overflows on its way to watts is no proof of infeasibility.
    bound = _in_watts(layout, units, record.dual.bound)
    return jnp.where(has_beams, power, np.inf), jnp.where(proven, np.inf, jnp.where(bound < np.inf, bound, 0))


def _history(layout: Layout, units: Units, trail: Float[Array, "round 4 station"]) -> History:
    counts = jnp.nan_to_num(layout.by_cell(trail[:, 0])).max(1).astype(jnp.int32)
    # XLA's maximum may drop a NaN.
    residual = jnp.where(counts > 0, layout.by_cell(trail[:, 3]).max(1), np.nan)
    lower, upper = (_in_watts(layout, units, trail[:, row]).T for row in (1, 2))
    return History(counts.T, lower, upper, residual.T)


def _certificate(layout: Layout, problem: BaseProblem, screening: Screening, units: Units, dual: Dual) -> Certificate:
    errors = jnp.zeros((layout.groups * problem.size[2], *dual.shares.shape), complex)
    if layout.robust:
        errors = scale(units.on_array(dual.errors), jnp.sqrt(units.weights)[:, None, None])
    shares = scale(dual.shares, jnp.sqrt(units.power / units.link_level))
    links = layout.as_links(concatenate([errors, shares[None]]))
    if units.places is not None:
        links = concatenate([with_idle(layout, units.places, links[..., :-1, :], -2), links[..., -1:, :]], -2)
    # A member that was screened out has had no prices, and gets the one column of its proof.
    found, proof = screening.conflicts
    links = jnp.where(found.reshape(-1, *[1] * 4) & (np.arange(links.shape[-1]) == 0), proof[..., None], links)
    of_users = links[:, :, : layout.all_users].reshape(len(links), layout.cells, layout.cells, -1, *links.shape[3:])

    stations, _, antennas = problem.size
    prices, members = layout.as_stations(dual.limit_prices * units.limit_prices), len(links)
    bs_power, antenna_power = jnp.zeros((members, stations)), jnp.zeros((members, stations, antennas))
    if problem.bs_power_limit is not None:
        bs_power = with_idle(layout, units.places, prices[..., : layout.groups], -1).reshape(bs_power.shape)
        prices = prices[..., layout.groups :]
    if problem.antenna_power_limit is not None:
        antenna_power = with_idle(layout, units.places, prices, -1).reshape(antenna_power.shape)
    return Certificate(of_users, bs_power, antenna_power, links[:, :, layout.all_users :] if layout.further else None)


def _without_cells(solution: Solution) -> Solution:
    """A joint design is solved as one cell, but its axes name none."""
    proof = solution.certificate
    rows = None if proof.constraints is None else proof.constraints[:, 0]
    return dataclasses.replace(
        solution,
        certificate=dataclasses.replace(proof, links=proof.links[:, 0, 0], constraints=rows),
        rank_one_gap=solution.rank_one_gap[:, 0],
        _covariances=None if solution._covariances is None else solution._covariances[:, 0],
        _basis=None if solution._basis is None else solution._basis[:, 0],
    )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
