"""A batch through the solver, in the way that suits its arrays: plain, traced or differentiated."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbf._derivatives.attach import with_derivatives
from jaxbf._engine.loop import Settings
from jaxbf._engine.members import Members, Solved
from jaxbf._engine.plan import Plan, make_plan, make_plans, pool_bytes, serving, stored_bytes
from jaxbf._engine.pool import solve_pool
from jaxbf._methods.interface import Method
from jaxbf._problem import BaseProblem
from jaxbf._runtime import batching, devices
from jaxbf._runtime.compiling import compiled_once, program
from jaxbf._runtime.sharding import find_mesh, over_mesh, spread_repeats
from jaxbf._runtime.shuttle import DeviceShuttle, HostShuttle, Shuttle, rows, with_rows
from jaxbf._runtime.tracing import is_traced
from jaxbf._solution import Solution, Status

Tree = TypeVar("Tree")
_traced_pool = jax.jit(solve_pool, static_argnums=(0, 1, 2))
# On a GPU, few members outlast this many rounds, or iterations if that is more. They start again in a small plan.
_PATIENT_ROUNDS, _PATIENT_ITERATIONS = 16, 48
# Results stay on a device if they take no more than this share of its free memory.
_RESIDENT_SHARE = 1 / 3


@dataclasses.dataclass(frozen=True)
class Job:
    """What is static in a call."""

    method: Method
    # From the largest down. A trace knows its batch, so it needs only the first.
    plans: tuple[Plan, ...]
    # The length of each member's history.
    records: int
    device: jax.Device


class Appetite(NamedTuple):
    """How many members one device takes at once, and the memory that they then need."""

    members: int
    bytes: int


def device_appetite(method: Method, problem: BaseProblem, device: jax.Device) -> Appetite:
    """Raises MemoryError if a single member cannot fit."""
    antennas = problem.size[2]
    plan = make_plan(method, antennas, device.platform, devices.device_memory(device))
    members = serving(method, antennas, plan)
    return Appetite(members, pool_bytes(method, antennas, Plan(plan.lanes, members)))


def device_of(problem: BaseProblem) -> jax.Device:
    """Where the channels have been put, or else the default device; the CPU if that one lacks float64."""
    return devices.device_of(problem.channels)


def solve_batch(method: Method, members: Members, settings: Settings, records: int) -> Solution:
    """Solve members of any batch shape, on the device or the mesh where they are."""
    problem, traced = members.problem, is_traced(members, settings)
    device, batch = device_of(problem), problem.batch_shape
    plans = make_plans(method, problem.size[2], device.platform, devices.device_memory(device))
    job = Job(method, plans, records, device)
    mesh = find_mesh(members) if jax.enable_x64.value else None
    if mesh is None:
        return solve_members(job, _reshaped(members, len(batch), (math.prod(batch),)), settings, batch)
    if not traced:
        members = spread_repeats(members, problem.channels, len(batch))
    return solve_sharded(job, mesh, batch, members, settings)


@program(static=3)
def solve_sharded(job: Job, mesh: Any, batch: tuple[int, ...], members: Members, settings: Settings) -> Solution:
    return over_mesh(lambda own, shared: solve_members(job, own, shared, own.tol.shape), mesh, batch, members, settings)


def solve_members(job: Job, members: Members, settings: Settings, batch: tuple[int, ...]) -> Solution:
    """The solution, with `batch` in place of the members' one axis."""
    if is_traced(members, settings):
        return _reshaped(_differentiable(job, *jax.tree.map(jnp.asarray, (members, settings))), 1, batch)
    solution = _reshaped(_run(job, False, members, settings).solution, 1, batch)
    if not jax.enable_x64.value:
        # A warm start is in single precision, and only the device will read it.
        public = jax.tree.map(np.asarray, dataclasses.replace(solution, _restart=None))
        return dataclasses.replace(public, _restart=solution._restart)
    with jax.default_device(job.device):
        return jax.device_put(solution, may_alias=True)


def _reshaped(tree: Tree, rank: int, batch: tuple[int, ...]) -> Tree:
    """With `batch` in place of the first `rank` axes."""

    def reshape(leaf: Any) -> Any:
        # An array in the host's memory needs no program for this.
        return (leaf if traced or devices.is_remote(leaf) else np.asarray(leaf)).reshape(batch + leaf.shape[rank:])

    traced = is_traced(tree)
    with jax.enable_x64(True):
        return jax.tree.map(reshape, tree)


def _run(job: Job, anchored: bool, members: Members, settings: Settings) -> Solved:
    """With `anchored`, solved members iterate on until their multipliers are good enough for derivatives."""
    if is_traced(members, settings):
        work = functools.partial(_solve_pool, job, job.plans[0], anchored, settings, traced=True)
        return batching.in_trace(work, members, job.plans[0].pool)
    settings = jax.tree.map(np.asarray, settings)
    patience = max(_PATIENT_ROUNDS * job.method.steps, _PATIENT_ITERATIONS)
    if anchored or settings.max_iterations <= patience or _plan_for(job, members) == job.plans[-1]:
        return _in_pools(job, anchored, members, settings)
    hasty = _in_pools(job, False, members, settings._replace(max_iterations=np.asarray(patience, np.int32)))
    return _with_stragglers(job, hasty, members, settings)


def _with_stragglers(job: Job, hasty: Solved, members: Members, settings: Settings) -> Solved:
    """One slow member would keep all the lanes of a large plan running. Only the verdicts come to the host."""
    index = np.flatnonzero(np.isin(hasty.solution.status, (Status.FEASIBLE, Status.UNDECIDED)))
    if not len(index):
        return hasty
    # Each length compiles a gather and a scatter, so copies round it up.
    index = np.resize(index, min(max(2 ** (len(index) - 1).bit_length(), job.plans[-1].pool), len(members.tol)))
    with jax.enable_x64(True), batching.uncounted():
        return with_rows(hasty, index, _in_pools(job, False, rows(members, index), settings))


def _plan_for(job: Job, members: Members) -> Plan:
    """The smallest plan that takes the members at once, unless the device has no room for it just now."""
    count, antennas, free = len(members.tol), members.problem.size[2], devices.free_memory(job.device)
    plans = [plan for plan in job.plans if pool_bytes(job.method, antennas, plan) <= free] or [job.plans[-1]]
    return next((plan for plan in reversed(plans) if plan.pool >= count), plans[0])


def _in_pools(job: Job, anchored: bool, members: Members, settings: Settings) -> Solved:
    plan, antennas, free = _plan_for(job, members), members.problem.size[2], devices.free_memory(job.device)
    if devices.shares_host_memory(job.device):
        batch: Shuttle = HostShuttle(members, plan.pool)
    else:
        too_many = len(members.tol) * stored_bytes(job.method, antennas) > _RESIDENT_SHARE * free
        batch = DeviceShuttle(members, plan.pool, job.device, to_host=too_many)
    work = functools.partial(_solve_pool, job, plan, anchored, settings, traced=False)
    return batching.in_pools(work, batch, job.device, plan.lanes, free // (2 * pool_bytes(job.method, antennas, plan)))


def _solve_pool(job: Job, plan: Plan, anchored: bool, settings: Settings, pool: Members, traced: bool) -> Solved:
    static, given = (job.method, plan, job.records), (pool, settings, np.bool_(anchored))
    solved = _traced_pool(*static, *given) if traced else compiled_once(solve_pool, static, job.device, *given)
    return solved if anchored else solved._replace(anchor=None)


def _run_folded(job: Job, anchored: bool, members: Members, settings: Settings) -> Solved:
    work = functools.partial(_run, job, anchored)
    if is_traced(members, settings):
        return batching.foldable(work)(members, settings)
    return jax.device_put(work(members, settings), may_alias=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: Job, members: Members, settings: Settings) -> Solution:
    return _run_folded(job, False, members, settings).solution


@_differentiable.defjvp
def _implicit_rule(job: Job, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    solved = _run_folded(job, True, *lax.stop_gradient(primals))
    attach = functools.partial(with_derivatives, job.method, job.plans[0].lanes, solved=solved)
    return jax.jvp(attach, (primals[0].problem,), (tangents[0].problem,))
