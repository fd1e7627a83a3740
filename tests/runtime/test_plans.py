"""The way a GPU is served, with the CPU standing in for it."""

import functools
import itertools
import math
from unittest import mock

import jax
import jax.extend
import numpy as np
import pytest

import jaxbf
from jaxbf._engine import dispatch, job
from jaxbf._engine.members import Solved
from jaxbf._engine.plan import Plan, gpu_cap, make_plans, pool_bytes
from jaxbf._form.layout import Layout
from jaxbf._methods.choice import choose_method
from jaxbf._runtime import devices
from jaxbf.validate import check
from tests.engine.cases import TIGHT, assert_optimum, checked, feasible, paper
from tests.methods.cases import loose_relaxation
from tests.validate.cases import load

GIGABYTE = 2**30
LARGE, SMALL = Plan(8, 64, True), Plan(4, 4, True)


def method_for(name, size, radius=0.1, joint=False):
    cells, users, antennas = size
    kind, shape = (jaxbf.JointProblem, (cells, cells * users)) if joint else (jaxbf.Problem, (cells, cells, users))
    return choose_method(name, Layout.of(kind(np.ones((*shape, antennas)), 1.0, 1.0, error_radius=radius)))


@pytest.fixture
def pools(monkeypatch):
    """The plan and the members of each call. All are padded to the CPU's own pool, so that nothing compiles."""
    calls, compiled_once = [], job.compiled_once

    def solve_pool(function, static, device, members, *shared):
        def pad(leaf):
            return np.pad(leaf, [(0, own.pool - plan.pool)] + [(0, 0)] * (leaf.ndim - 1))

        (own,) = make_plans(static[0], members.problem.size[2], "cpu", 8 * GIGABYTE)
        (plan,) = (each for each in static if isinstance(each, Plan))
        calls.append((plan, np.count_nonzero(members.tol)))
        static = tuple(own if each is plan else each for each in static)
        results = compiled_once(function, static, device, jax.tree.map(pad, members), *shared)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[: plan.pool], results))

    monkeypatch.setattr(devices, "shares_host_memory", lambda _: False)
    monkeypatch.setattr(job, "make_plans", lambda *_: (LARGE, SMALL))
    monkeypatch.setattr(job, "compiled_once", solve_pool)
    return calls


@pytest.fixture
def sent(monkeypatch):
    """The bytes of each NumPy array that goes to the device, but for the stand-in's own."""
    sizes, device_put = [], jax.device_put

    def counted(tree, *arguments, **options):
        if not hasattr(tree, "solution"):
            sizes.extend(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))
        return device_put(tree, *arguments, **options)

    monkeypatch.setattr(jax, "device_put", counted)
    return sizes


def test_a_short_batch_gets_the_small_plan(pools):
    problem, optimum = feasible(3)
    assert_optimum(jaxbf.solve(problem, TIGHT), optimum)
    assert pools == [(SMALL, 3)]


def test_only_the_problem_is_sent_and_results_and_warm_starts_stay(pools, sent):
    problem, optimum = feasible(3)
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
    cold = jaxbf.solve(problem, TIGHT)
    assert problem.channels.nbytes <= sum(sent) < data + 100
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(cold))
    problem = jax.device_put(problem)
    sent.clear()
    warm = jaxbf.solve(problem, TIGHT, warm_start=cold)
    assert sum(sent) < 100
    assert_optimum(warm, optimum)
    assert (warm.iterations < cold.iterations).all()


def test_with_x64_off_results_are_numpy_and_the_warm_start_stays(pools):
    problem, optimum = feasible(3)
    with jax.enable_x64(False):
        cold = jaxbf.solve(problem, TIGHT)
        warm = jaxbf.solve(problem, TIGHT, warm_start=cold)
    assert (type(warm.beamformers), warm.beamformers.dtype) == (np.ndarray, np.complex128)
    assert isinstance(warm._restart.iterate, jax.Array)
    assert_optimum(warm, optimum)
    assert (warm.iterations < cold.iterations).all()


def test_stragglers_finish_in_the_small_plan_as_they_would_have_in_the_large(pools, monkeypatch):
    problem, tol = paper(12), np.where(np.isin(np.arange(12), (2, 7, 8)), 1e-8, 0.5)
    whole = jaxbf.solve(problem, tol, max_iterations=48)
    slow = np.asarray(whole.iterations) > 5
    assert (pools, slow.sum()) == ([(LARGE, 12)], 3)
    monkeypatch.setattr(dispatch, "_PATIENT_ROUNDS", 0)
    monkeypatch.setattr(dispatch, "_PATIENT_ITERATIONS", 5)
    parted = jaxbf.solve(problem, tol, max_iterations=48)
    assert [plan for plan, _ in pools[1:]] == [LARGE, SMALL]
    np.testing.assert_array_equal(parted.status, whole.status)
    np.testing.assert_array_equal(parted.iterations, whole.iterations)
    np.testing.assert_allclose(parted.power, whole.power, rtol=1e-9)


def test_a_crowded_device_gets_the_small_plan_and_hands_its_results_over(pools, monkeypatch):
    problem, optimum = feasible(6)
    monkeypatch.setattr(devices, "free_memory", lambda _: 100_000)
    solution = jaxbf.solve(problem, TIGHT)
    assert_optimum(solution, optimum)
    assert pools == [(SMALL, 3)] * 2
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(solution))


def partly_loose(*places):
    """Five members. Those at `places` stay open whatever the method, and the least power that is known for them."""
    problem, known = loose_relaxation()
    index, loose = np.arange(5) % len(known), np.isin(np.arange(5), places)
    radius = problem.error_radius[index] * np.where(loose, 1, 0.1)[:, None, None, None]
    return problem[index].replace(error_radius=radius), loose, known[index]


@pytest.mark.parametrize("free", [10_000, 8 * GIGABYTE])
def test_the_fallback_leaves_results_where_they_are(pools, monkeypatch, free):
    monkeypatch.setattr(devices, "free_memory", lambda _: free)
    problem, loose, known = partly_loose(1, 3, 4)
    solution = jaxbf.solve(problem, TIGHT)
    assert {isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution)} == {free > GIGABYTE}
    assert check(problem, solution, TIGHT)
    np.testing.assert_array_equal(solution.status, np.where(loose, jaxbf.Status.FEASIBLE, jaxbf.Status.OPTIMAL))
    assert (solution.power < 1.05 * known).all()


def test_another_count_of_open_members_compiles_nothing(pools, caplog):
    three, one = partly_loose(1, 3, 4)[0], partly_loose(2)[0]
    jaxbf.solve(three, TIGHT)
    pools.clear()
    with jax.log_compiles():
        jaxbf.solve(one, TIGHT)
        assert ([plan for plan, _ in pools], caplog.text.count("Compiling")) == ([LARGE, SMALL, SMALL], 0)
        jax.jit(lambda value: value + 1)(1)
        assert caplog.text.count("Compiling") == 1


class Pending:
    """A result whose program turns out to have failed."""

    def __init__(self, error):
        self.error = error

    def block_until_ready(self):
        raise self.error


@pytest.fixture
def fail_above(pools, monkeypatch):
    """Call it to make larger pools fail: when they are launched, or only when their results are awaited."""

    def limit(most, words="RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB", late=False):
        def limited(function, static, *arguments):
            if static[1].pool <= most:
                return working(function, static, *arguments)
            if late:
                return Solved(Pending(jax.errors.JaxRuntimeError(words)), None, None)
            raise jax.errors.JaxRuntimeError(words)

        working = job.compiled_once
        monkeypatch.setattr(job, "compiled_once", limited)

    return limit


@pytest.mark.parametrize("late", [False, True])
def test_a_plan_that_runs_out_of_memory_gives_way_to_a_smaller_one(pools, fail_above, late, capsys):
    problem, optimum = feasible(8)
    fail_above(4, late=late)
    assert_optimum(checked(problem, progress=True), optimum)
    assert {plan.pool for plan, _ in pools} == {4}
    assert "8/8 members" in capsys.readouterr().err


def test_only_a_lack_of_memory_is_retried_and_not_for_ever(fail_above):
    problem, _ = feasible(8)
    fail_above(0)
    with pytest.raises(MemoryError, match="ran out of memory even with a pool of 1;"):
        jaxbf.solve(problem, TIGHT)
    fail_above(4, "INTERNAL: the card fell off the bus")
    with pytest.raises(jax.errors.JaxRuntimeError, match="fell off"):
        jaxbf.solve(problem, TIGHT)


@pytest.mark.parametrize("gigabytes", [16, 80], ids=["T4", "A100"])
@pytest.mark.parametrize("size", [(3, 2, 5), (3, 8, 16), (7, 8, 64)], ids=str)
def test_a_long_batch_fills_the_card_or_meets_another_cap(gigabytes, size):
    card, planned = gigabytes * GIGABYTE, 0
    for name, radius, joint in itertools.product(("splitting", "newton"), (0.1, None), (False, True)):
        method, memory = method_for(name, size, radius, joint), 3 * card // 4
        if method.sizes.working_bytes > memory:
            continue
        plans, planned = make_plans(method, size[2], "gpu", memory), planned + 1
        used = pool_bytes(method, size[2], plans[0])
        assert used <= memory / 2 and (used >= card / 5 or gpu_cap(method, size[2], memory) != "memory")
        assert all(plan.chunk == plan.apart == plan.pool for plan in plans), "no loop over members"
        assert plans[0].differentiated * method.sizes.working_bytes <= max(memory / 8, method.sizes.working_bytes)
    assert planned >= 3


@pytest.mark.slow
def test_no_batch_of_products_is_too_long_for_cublaslt():
    def batches(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield math.prod(equation.outvars[0].aval.shape[: len(equation.params["dimension_numbers"][1][0])])
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from batches(inner)

    (plan, *_), one = make_plans(method_for("newton", (3, 8, 16)), 16, "gpu", 1000 * GIGABYTE), load("large_3x8x16")[0]
    problem = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((plan.pool, *leaf.shape[1:]), leaf.dtype), one)
    with mock.patch.object(job, "make_plans", lambda *_: (plan,)):
        jaxpr = jax.make_jaxpr(functools.partial(jaxbf.solve, method="newton"))(problem)
    assert 2**15 < max(batches(jaxpr)) < 2**16


def test_a_hundred_draws_are_not_padded_to_a_gpus_whole_pool():
    pools = [plan.pool for plan in make_plans(method_for("splitting", (3, 2, 5)), 5, "gpu", 60 * GIGABYTE)]
    assert len(pools) <= 4
    assert pools[0] >= 8192
    assert pools[-1] <= 256


@pytest.mark.parametrize("size", [(3, 8, 16), (7, 8, 64), (19, 4, 64)], ids=str)
def test_a_large_member_has_a_cpu_program_to_itself(size):
    assert make_plans(method_for("newton", size), size[2], "cpu", 4 * GIGABYTE) == (Plan(1, 1),)


@pytest.mark.parametrize(("name", "advice"), [("splitting", True), ("newton", False)])
def test_a_refusal_names_the_method(name, advice):
    with pytest.raises(MemoryError, match=f"7 cells, 8 users a cell and 64 antennas .* by the {name} method") as caught:
        make_plans(method_for(name, (7, 8, 64)), 64, "cpu", 10**7)
    assert ("antennas^4" in str(caught.value)) == advice
