"""The call itself: arguments, batch shapes, precision, compilation and memory."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf._engine.plan import make_plan, pool_bytes
from jaxbf._form.layout import Layout
from jaxbf._methods.choice import choose_method
from tests.engine.cases import TIGHT, assert_optimum, checked, feasible, paper
from tests.validate.cases import random_problem

GIGABYTE = 2**30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"tol": tol}, "tol holds") for tol in (0, -1e-4, 2, np.nan, [1e-4, 0])),
        ({"tol": "tight"}, "tol is 'tight'"),
        ({"tol": [1e-4] * 3}, r"tol has batch shape \(3,\).*\(2,\)"),
        *(({"max_iterations": count}, "max_iterations is") for count in (0, -1, 2.5, True, None, np.inf, [5, 6])),
        *(({"method": name}, "method is .*expected one of 'auto'") for name in ("admm", None, 1)),
        *(({"seed": seed}, "seed is") for seed in (-1, 0.5, "a")),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxbf.solve(paper(2), **options)


def test_something_else_in_place_of_a_problem_or_a_warm_start():
    problem = paper(2)
    solution = jaxbf.solve(problem)
    with pytest.raises(TypeError, match=r"expected a jaxbf\.Problem"):
        jaxbf.solve(problem.channels)
    with pytest.raises(TypeError, match="warm_start is a"):
        jaxbf.solve(problem, warm_start=solution.beamformers)
    with pytest.raises(ValueError, match="warm_start has batch shape"):
        jaxbf.solve(paper(3), warm_start=solution)
    for other in (problem.replace(error_radius=None), random_problem(0, batch=(2,))):
        with pytest.raises(ValueError, match=r"warm_start is not from jaxbf\.solve on this size and design"):
            jaxbf.solve(other, warm_start=solution)


@pytest.mark.parametrize("batch", [(), (1,), (0,), (2, 0), (2, 1, 3)], ids=str)
@pytest.mark.newest_jax
def test_any_batch_shape(batch):
    problem, optimum = feasible(6)
    index = np.arange(np.prod(batch, dtype=int)).reshape(batch)
    solution = jaxbf.solve(problem=problem[index], tol=TIGHT, max_iterations=500)
    assert_optimum(solution, optimum[index])
    assert solution.beamformers.shape == (*batch, 3, 2, 5)
    assert solution.covariances.shape == (*batch, 3, 2, 5, 5)
    assert solution.certificate.links.shape[:-1] == (*batch, 3, 3, 2, 6)
    assert solution.iterations.shape == batch
    assert solution.history is None


def test_targets_broadcast_against_channels():
    targets = np.array([1.0, 4.0])
    grid = checked(paper(3).replace(sinr_target=targets[:, None, None, None]))
    assert grid.status.shape == (2, 3)
    for row, target in zip(grid, targets, strict=True):
        np.testing.assert_allclose(row.power, checked(paper(3).replace(sinr_target=target)).power, rtol=TIGHT)


def test_tol_may_differ_by_member():
    problem, _ = feasible(1)
    tol = np.array([1e-1, 1e-7])
    solution = jaxbf.solve(problem[np.array([0, 0])], tol)
    assert (solution.status == Status.OPTIMAL).all()
    assert (solution.power <= (1 + tol) * solution.lower_bound).all()
    assert solution.iterations[0] < solution.iterations[1]


@pytest.mark.newest_jax
def test_a_plain_call_keeps_double_precision_with_x64_off():
    problem, optimum = feasible(4)
    with jax.enable_x64(False):
        solution = jaxbf.solve(problem, TIGHT)
        assert not jax.config.jax_enable_x64
    assert (solution.power.dtype, solution.beamformers.dtype) == (np.float64, np.complex128)
    assert_optimum(solution, optimum)
    np.testing.assert_array_equal(solution.beamformers, jaxbf.solve(problem, TIGHT).beamformers)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
@pytest.mark.newest_jax
def test_a_transform_with_x64_off_gives_the_line_to_add(transform):
    problem = paper(2)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        transform(lambda target: jaxbf.solve(problem.replace(sinr_target=target)).power.sum())(np.ones(2))


@pytest.mark.newest_jax
def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxbf; assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.newest_jax
def test_nothing_but_size_and_design_compiles():
    problems = [paper(3), paper(1, 2)[0], paper(600, -10), paper(5).replace(weights=[1, 2, 3], error_radius=0)]
    start = jaxbf.solve(problems[0])
    compiled = []

    def note(event, _, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        for problem, tol in zip(problems, (1e-3, 1e-5, 0.5, 1e-2), strict=True):
            jaxbf.solve(problem, tol, max_iterations=9, seed=3)
        jaxbf.solve(problems[0], warm_start=start)
        assert compiled == []
        jax.jit(lambda x: x + 1)(0)
        assert compiled, "the listener hears no compilation at all"
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_a_size_beyond_memory_is_refused_with_the_estimate():
    problem = jaxbf.Problem(np.ones((2, 2, 64, 256)), 1.0, 1.0, error_radius=0.1)
    with pytest.raises(MemoryError, match=r"64 users a cell and 256 antennas needs about [\d,.]+ GB"):
        jaxbf.solve(problem, method="splitting")


def layout(cells, users, antennas, **more):
    return Layout.of(jaxbf.Problem(np.ones((cells, cells, users, antennas)), 1.0, 1.0, error_radius=0.1, **more))


@pytest.mark.parametrize("size", [(1, 1, 1), (3, 2, 5), (7, 2, 8), (3, 8, 16), (19, 1, 4), (3, 2, 128)], ids=str)
def test_gpu_chunks_follow_memory_and_stay_below_the_batch_limit(size):
    cells, users, antennas = size
    shape, memories = (
        choose_method("auto", layout(*size)),
        [8 * GIGABYTE, 24 * GIGABYTE, 80 * GIGABYTE, 1024 * GIGABYTE],
    )
    plans = [make_plan(shape, antennas, "gpu", memory) for memory in memories]
    for plan, memory in zip(plans, memories, strict=True):
        assert 1 <= plan.lanes <= plan.pool
        assert pool_bytes(shape, antennas, plan) <= memory / 2
        # cuSOLVER's workspace size overflows near two million matrices.
        assert plan.pool * cells * users * (cells + 1) < 10**6
    assert [plan.pool for plan in plans] == sorted(plan.pool for plan in plans)
    assert plans[2].lanes > make_plan(shape, antennas, "cpu", memories[2]).lanes


def test_a_smaller_gpu_gets_smaller_chunks():
    small, large = (
        make_plan(choose_method("splitting", layout(7, 2, 8)), 8, "gpu", gigabytes * GIGABYTE) for gigabytes in (2, 80)
    )
    assert small.pool < large.pool


def test_spherical_errors_cost_no_more_unknowns_than_there_are_users():
    assert layout(3, 2, 128) == dataclasses.replace(layout(3, 2, 6), reduced=True)
    assert layout(3, 2, 8, antenna_power_limit=1.0).span == 8


def test_history_follows_the_bounds_to_the_answer():
    problem, optimum = feasible(6)
    # So tight that no member ends with its first entry.
    solution = checked(problem, 1e-8, max_iterations=200, history=True)
    assert_optimum(solution, optimum)
    for member, best in zip(solution, optimum, strict=True):
        fields = dataclasses.astuple(member.history)
        live = member.history.iterations > 0
        iterations, lower, upper, residual = (field[live] for field in fields)
        assert live[: live.sum()].all()
        assert np.isnan(np.stack(fields[1:])[:, ~live]).all()
        assert (np.diff(iterations) > 0).all()
        assert iterations[-1] == member.iterations
        assert (lower[1:] >= lower[:-1]).all()
        assert (upper[1:] <= upper[:-1]).all()
        assert lower.max() <= best * (1 + 2e-5)
        assert upper.min() >= best * (1 - 2e-5)
        np.testing.assert_allclose([lower[-1], upper[-1]], [member.lower_bound, member.power], rtol=1e-9)
        assert 0 <= residual[-1] < residual[0]
