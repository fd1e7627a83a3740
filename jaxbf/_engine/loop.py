"""The loop over a pool of members: steps for those that are unfinished, bounds for those that may be done."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbf._engine.verdict import Record, review
from jaxbf._form.form import Form
from jaxbf._form.layout import choose
from jaxbf._methods.interface import Method, Progress
from jaxbf._methods.reweighting import Guess
from jaxbf._runtime.lanes import Table, over_lanes
from jaxbf._runtime.loops import repeat_while

Mask = Bool[Array, " member"]
# Steps for derivatives aim at no smaller gap, since Newton's matrix would lose the digits that they need.
POLISH_TOL = 1e-6
# But its path finds its way back to no more than this multiple of tol.
_MOST_LOOSENING = 20.0


class Settings(NamedTuple):
    """What all members share and compiled code does not depend on."""

    max_iterations: Int[Array, ""]
    random_table: Complex[Array, "beam order own cell"]


class Task(NamedTuple):
    """What stays the same while a member is iterated."""

    form: Form
    tol: Float[Array, " station"]
    # It resumes from an earlier solution.
    warm: Bool[Array, " station"]
    # For a method that has a head start.
    guess: Guess | None


class Outcome(NamedTuple):
    """Where the loop ended: as tables, until `unpack`."""

    state: Any
    record: Any
    # Iterations, lower bound, upper bound and residual after each round, as ``[round, 4, station]``; or None.
    trail: Any

    def unpack(self) -> "Outcome":
        return Outcome(*(None if table is None else table.unpack() for table in self))


class _Pool(NamedTuple):
    """The members between two rounds."""

    iterations: Int[Array, ""]
    # Who is to be started, who has no verdict yet, and who has one but goes on for the sake of derivatives.
    fresh: Mask
    unfinished: Mask
    polishing: Mask
    states: Table[Any]
    records: Table[Record]
    trail: Float[Array, "round 4 station"]


def run(
    method: Method,
    lanes: int,
    present: Mask,
    tasks: Table[Task],
    records: Table[Record],
    kept: Float[Array, "member entry"],
    settings: Settings,
    rounds_kept: int,
    polish: Bool[Array, ""],
) -> Outcome:
    """Iterate until all are settled. With `rounds_kept`, the bounds are evaluated in every round.

    The gap closes with the square of the iterate's error, but a derivative inherits that error itself. So with
    `polish`, solved members take some more steps, which leave their record as it is.
    """
    layout, crew, task = method.layout, _Crew(method, lanes, tasks, kept, settings), tasks.unpack(whole=False)

    def one_round(pool: _Pool) -> _Pool:
        count = jnp.minimum(method.steps, settings.max_iterations - pool.iterations)
        last = pool.iterations + count >= settings.max_iterations
        states = crew.start(pool.fresh, pool.states, first=pool.iterations == 0)
        states = crew.advance(pool.unfinished, pool.polishing, states, count)

        state = states.unpack(whole=False)
        progress = method.progress(state, task.tol, task.warm)
        settled = pool.records.unpack(whole=False).settled
        due = layout.all_stations(progress.near | settled) | layout.any_station(progress.urgent)
        records = crew.review(pool.unfinished & (due | last | bool(rounds_kept)), pool.records, states, last)

        record = records.unpack(whole=False)
        unfinished = present & _is_unfinished(method, record)
        polishing = polish & _needs_polishing(method, record, state, progress)
        anew = polishing & ~unfinished & layout.any_station(progress.polish_anew & record.settled)
        return _Pool(
            iterations=pool.iterations + count,
            fresh=anew | (unfinished & layout.any_station(progress.restart & ~record.settled)),
            unfinished=unfinished,
            polishing=polishing,
            states=states,
            records=records,
            trail=_noted(method, pool, record, state, progress) if rounds_kept else pool.trail,
        )

    def going(pool: _Pool) -> Array:
        return (pool.unfinished | pool.polishing).any() & (pool.iterations < settings.max_iterations)

    everyone = present & _is_unfinished(method, records.unpack(whole=False))
    trail, zero = jnp.full((rounds_kept, 4, len(task.tol)), np.nan), jnp.zeros_like(settings.max_iterations)
    states = crew.head_start(everyone)
    fresh = everyone & crew.without_head_start(states)
    end = repeat_while(going, one_round, _Pool(zero, fresh, everyone, everyone & False, states, records, trail))
    return Outcome(end.states, end.records, Table.of(end.trail, layout.cells) if rounds_kept else None)


def _is_unfinished(method: Method, record: Record) -> Mask:
    return ~method.layout.all_stations(record.settled) & ~method.layout.any_station(record.dual.bound == np.inf)


def _needs_polishing(method: Method, record: Record, state: Any, progress: Progress) -> Mask:
    polishing = (
        progress.needs_polishing
        & (state.iterations < record.iterations + method.most_polish)
        & (record.beams.power > 0)
    )
    return method.layout.all_stations(record.beams.power < np.inf) & method.layout.any_station(polishing)


def _noted(
    method: Method, pool: _Pool, record: Record, state: Any, progress: Progress
) -> Float[Array, "round 4 station"]:
    entry = jnp.stack([state.iterations, record.dual.bound, record.beams.power, progress.residual])
    entry = jnp.where(method.layout.everywhere(pool.unfinished), entry, np.nan)
    return pool.trail.at[pool.iterations // method.steps].set(entry, mode="drop")


class _Crew:
    """The method's actions on the chosen members of a pool, a few lanes at a time."""

    def __init__(
        self, method: Method, lanes: int, tasks: Table[Task], kept: Float[Array, "member entry"], settings: Settings
    ) -> None:
        self.method, self.lanes, self.tasks, self.settings = method, min(lanes, len(kept)), tasks, settings
        # The shapes and the loop then share one trace.
        self.begin = jax.jit(method.start)
        state = jax.eval_shape(lambda: self.begin(tasks.pick(jnp.arange(self.lanes)).unpack().form))
        self.blank = Table.zeros(state, tasks.cells, len(kept))
        self.kept = Table.like(state.kept, tasks.cells, kept)

    def head_start(self, chosen: Mask) -> Table[Any]:
        """The first states, of which only those that are `guessed` count."""
        head_start, layout = self.method.head_start, self.method.layout
        if head_start is None:
            return self.blank

        def work(_: Any, task: Task) -> Any:
            assert task.guess is not None
            return head_start(task.form, task.guess, ~task.warm)

        cold = layout.any_station(~self.tasks.unpack(whole=False).warm)
        return over_lanes(work, chosen & cold, self.lanes, self.blank, self.tasks)

    def without_head_start(self, states: Table[Any]) -> Mask | bool:
        return not self.method.head_start or self.method.layout.any_station(~states.unpack(whole=False).guessed)

    def start(self, chosen: Mask, states: Table[Any], first: Bool[Array, ""]) -> Table[Any]:
        def work(before: Any, task: Task, kept: Any) -> Any:
            cold = self.begin(task.form)
            resumed = choose(task.warm, self.method.resume(kept, cold, task.form), cold)
            if self.method.head_start:
                resumed = choose(before.guessed, before, resumed)
            return choose(first, resumed, self.method.restarted(cold, before))

        return over_lanes(work, chosen, self.lanes, states, self.tasks, self.kept)

    def advance(self, unfinished: Mask, polishing: Mask, states: Table[Any], count: Int[Array, ""]) -> Table[Any]:
        def work(state: Any, task: Task, least_tol: Array) -> Any:
            return self.method.advance(
                state, task.form, jnp.clip(least_tol, task.tol, _MOST_LOOSENING * task.tol), count
            )

        least_tol = Table.of(self.method.layout.everywhere(POLISH_TOL * ~unfinished), self.tasks.cells)
        return over_lanes(work, unfinished | polishing, self.lanes, states, self.tasks, least_tol)

    def review(self, chosen: Mask, records: Table[Record], states: Table[Any], last: Bool[Array, ""]) -> Table[Record]:
        def work(record: Record, state: Any, task: Task) -> Record:
            return review(self.method, record, state, task.form, task.tol, last, self.settings.random_table)

        return over_lanes(work, chosen, self.lanes, records, states, self.tasks)
