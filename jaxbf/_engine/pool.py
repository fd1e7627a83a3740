"""One pool of members, from a problem in its own units to a solution in the same."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbf._engine import loop
from jaxbf._engine.members import KKTPoint, Members, Solved
from jaxbf._engine.plan import Plan
from jaxbf._engine.restart import resumes
from jaxbf._engine.results import to_solution
from jaxbf._engine.verdict import Record, first_record
from jaxbf._form.form import Units
from jaxbf._form.scaling import to_form
from jaxbf._form.screening import Screening, examine, screen
from jaxbf._methods.interface import Method
from jaxbf._methods.reweighting import first_guess
from jaxbf._model.model import to_model
from jaxbf._model.problem import BaseProblem
from jaxbf._model.solution import Status
from jaxbf._runtime.lanes import Table, in_chunks


class _Prepared(NamedTuple):
    screening: Screening
    weights: Float[Array, "member bs"]
    units: Table[Units]
    tasks: Table[loop.Task]
    records: Table[Record]


def solve_in_full(
    method: Method,
    plan: Plan,
    records: int,
    settings: loop.Settings,
    polish: Bool[Array, ""],
    members: Members,
    present: Bool[Array, " member"],
) -> Solved:
    """Screen, scale, iterate and report the members that are `present`."""
    problem, tol = members.problem, members.tol
    ready = in_chunks(functools.partial(_prepare, method), members, present, plan.chunk)
    outcome = loop.run(
        method, plan.lanes, present, ready.tasks, ready.records, members.start.iterate, settings, records, polish
    )
    return in_chunks(lambda part: _report(method, *part), (problem, tol, ready, outcome), present, plan.chunk)


def _prepare(method: Method, members: Members) -> _Prepared:
    layout, pivots = method.layout, members.start.pivots
    screening = examine(members.problem)
    problem = screen(members.problem, screening.usable)
    form, units = to_form(layout, to_model(problem), layout.from_stations(pivots))
    guess, tol = first_guess(layout, form) if method.head_start else None, layout.everywhere(members.tol)
    task = loop.Task(form, tol, resumes(method, members.start, guess, tol), guess)
    tables: list[Table[Any]] = [Table.of(tree, layout.cells) for tree in (units, task, first_record(method, form))]
    return _Prepared(screening, problem.weights, *tables)


def _report(
    method: Method, problem: BaseProblem, tol: Float[Array, " member"], ready: _Prepared, tables: loop.Outcome
) -> Solved:
    layout, problem = method.layout, problem._unchecked(weights=ready.weights)
    task, units, outcome = ready.tasks.unpack(), ready.units.unpack(), tables.unpack()
    solution = to_solution(method, problem, tol, ready.screening, task, units, outcome)

    beams, optimal = outcome.record.beams.vectors, layout.everywhere(solution.status == Status.OPTIMAL)
    kkt_point = KKTPoint(beams, method.sensitivity.kkt_point(outcome.state, beams))
    idle = outcome.record.beams.power == 0
    converged = layout.all_stations(method.progress(outcome.state, task.tol, task.warm).converged | idle)
    kkt_point = jax.tree.map(lambda leaf: layout.as_stations(jnp.where(optimal, leaf, jnp.zeros_like(leaf))), kkt_point)
    return Solved(solution, kkt_point, converged)
