"""Derivatives for every argument, in physical units, against central differences of the reference solver."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf.validate import reference_solve
from tests.engine.cases import TIGHT, assert_finite, distance, feasible, slow
from tests.validate.cases import complex_normal

STEP = 1e-4
COMMON = ("channels", "sinr_target", "noise_power", "weights")
ARGUMENTS = {
    "robust_coordinated": (*COMMON, "error_radius"),
    "robust_single_cell": (*COMMON, "error_radius", "interference_limit"),
    "nominal_coordinated": COMMON,
    "nominal_single_cell": (*COMMON, "interference_limit"),
    "ellipsoids_weights": (*COMMON, "error_matrix"),
    "power_limits": (*COMMON, "error_radius", "bs_power_limit", "antenna_power_limit"),
}
# The members of every batch here: solved ones, then a NaN, a user who is cut off, and targets out of reach.
SOLVED, REST = slice(3), slice(3, None)


def case(name, *more):
    return pytest.param(name, *more) if name == "robust_coordinated" else slow(name, *more)


each_file = pytest.mark.parametrize("name", [case(name) for name in ARGUMENTS])


def outputs(problem):
    solution = jaxbf.solve(problem, TIGHT)
    return (solution.power, solution.beamformers), solution


@functools.cache
def batch(name):
    """The first solved member has the strongest cross link of its file, which the beams must null."""
    problem, _ = feasible(100, name)
    gains = (abs(problem.channels) ** 2).sum(-1)
    strongest = (gains / np.einsum("mcck->mck", gains)[:, None]).max((1, 2, 3)).argmax()
    problem = jax.tree.map(np.array, problem[np.array([strongest, 1, 2, 3, 4, 5])])
    problem.channels[3, 0, 1, 0, 0] = np.nan
    problem.channels[4, 1, 1, 0] = 0
    problem.channels[5, 0, 0, 1] = problem.channels[5, 0, 0, 0]
    problem.sinr_target[5] = 10
    return problem


def direction(problem, argument):
    """A random change of one argument, in proportion to each link's or entry's own size."""
    rng, value = np.random.default_rng(len(argument)), np.nan_to_num(getattr(problem, argument), posinf=0)
    if argument == "channels":
        change = complex_normal(rng, *value.shape) * np.linalg.norm(value, axis=-1, keepdims=True) / 2
    elif argument == "error_matrix":
        change = complex_normal(rng, *value.shape) @ value / 4
        change = change + change.conj().swapaxes(-1, -2)
    else:
        change = rng.uniform(0.2, 1, value.shape) * value
    return jax.tree.map_with_path(
        lambda path, leaf: change if path[0].name == argument else np.zeros_like(leaf), problem
    )


@functools.cache
def reverse(name):
    """The solution, the gradient of power, and that of a random linear score of the beams."""
    problem = batch(name)
    (power, beams), pull, solution = jax.vjp(outputs, problem, has_aux=True)
    score = complex_normal(np.random.default_rng(0), *beams.shape)
    gradients = pull((np.ones(power.shape), 0 * score))[0], pull((np.zeros(power.shape), score))[0]
    return jax.device_get((solution, *gradients, score))


def forward(problem, change):
    return jax.device_get(jax.jvp(outputs, (problem,), (change,), has_aux=True)[1])


def along(gradient, change, size=np.real):
    """JAX's convention: the directional derivative is the real part of ``gradient * change``, with no conjugate."""
    return sum(jax.tree.leaves(jax.tree.map(lambda g, d: size(g * d).reshape(len(g), -1).sum(1), gradient, change)))


@pytest.mark.parametrize(("name", "argument"), [case(name, one) for name, all_ in ARGUMENTS.items() for one in all_])
def test_derivatives_match_central_differences(name, argument):
    problem = batch(name)
    change = direction(problem, argument)
    ahead, behind = (
        reference_solve(jax.tree.map(lambda x, d, step=step: x + step * d, problem, change)[SOLVED], 1e-10)
        for step in (STEP, -STEP)
    )
    power, beams = (ahead.power - behind.power) / (2 * STEP), (ahead.beamformers - behind.beamformers) / (2 * STEP)
    found_power, found_beams = (found[SOLVED] for found in forward(problem, change))
    # The floors are for derivatives that vanish, such as that for a limit which is not reached.
    np.testing.assert_array_less(abs(found_power - power), 1e-3 * abs(power) + 1e-6 * ahead.power)
    floor = 1e-5 * distance(ahead.beamformers, 0)
    np.testing.assert_array_less(distance(found_beams, beams), 1e-3 * distance(beams, 0) + floor)

    _, of_power, of_score, score = reverse(name)
    np.testing.assert_array_less(abs(along(of_power, change)[SOLVED] - found_power), 1e-6 * ahead.power)
    found_score = (score[SOLVED] * found_beams).real.sum((1, 2, 3))
    np.testing.assert_array_less(abs(along(of_score, change)[SOLVED] - found_score), 1e-4 * distance(beams, 0) + floor)


@each_file
@pytest.mark.parametrize(
    ("exponents", "power_degree", "beam_degree"),
    [
        ({"noise_power": 1, "interference_limit": 1, "bs_power_limit": 1, "antenna_power_limit": 1}, 1, 0.5),
        (
            {"channels": 1, "error_radius": 1, "error_matrix": -2, "bs_power_limit": -2, "antenna_power_limit": -2},
            -2,
            -1,
        ),
        ({"weights": 1}, 1, 0),
    ],
    ids=["noise", "channels", "weights"],
)
def test_the_solution_is_homogeneous(name, exponents, power_degree, beam_degree):
    problem = batch(name)
    change = jax.tree.map_with_path(
        lambda path, leaf: exponents.get(path[0].name, 0) * np.nan_to_num(leaf, posinf=0), problem
    )
    solution, gradient, *_ = reverse(name)
    np.testing.assert_allclose(along(gradient, change)[SOLVED], power_degree * solution.power[SOLVED], rtol=1e-4)
    beams = solution.beamformers[SOLVED]
    np.testing.assert_array_less(
        distance(forward(problem, change)[1][SOLVED], beam_degree * beams), 1e-3 * distance(beams, 0)
    )


@each_file
def test_members_that_are_not_optimal_have_zero_derivatives(name):
    solution, *gradients, _ = reverse(name)
    assert solution.status.tolist() == [Status.OPTIMAL] * 3 + [Status.INVALID] + [Status.INFEASIBLE] * 2
    tangents = forward(batch(name), direction(batch(name), "channels"))
    assert_finite((gradients, tangents))
    assert not any(leaf[REST].any() for leaf in jax.tree.leaves((gradients, tangents)))


@each_file
def test_differentiating_changes_no_value(name):
    found, plain = reverse(name)[0], jaxbf.solve(batch(name), TIGHT)
    for field in ("status", "power", "lower_bound", "beamformers", "iterations"):
        np.testing.assert_array_equal(getattr(found, field), getattr(plain, field))


def test_the_other_fields_and_members_that_ran_out_of_iterations():
    problem = batch("robust_coordinated")
    noise = jax.tree.map_with_path(lambda path, x: x if path[0].name == "noise_power" else np.zeros_like(x), problem)

    def fields(budget, problem):
        solution = jaxbf.solve(problem, TIGHT, budget)
        constant = (*dataclasses.astuple(solution.certificate), solution.rank_one_gap)
        return (solution.lower_bound, solution.covariances, solution.power, solution.beamformers, *constant), solution

    _, tangents, solution = jax.jvp(functools.partial(fields, 1000), (problem,), (noise,), has_aux=True)
    np.testing.assert_allclose(tangents[0][SOLVED], solution.lower_bound[SOLVED], rtol=1e-4)
    covariances = solution.covariances[SOLVED]
    np.testing.assert_array_less(distance(tangents[1][SOLVED], covariances, 4), 1e-3 * distance(covariances, 0, 4))
    assert not any(tangent.any() for tangent in tangents[4:])

    _, tangents, solution = jax.jvp(functools.partial(fields, 2), (problem,), (noise,), has_aux=True)
    assert np.isin(solution.status[SOLVED], (Status.FEASIBLE, Status.UNDECIDED)).all()
    assert not any(tangent.any() for tangent in tangents)


def test_absent_users_and_radii_of_zero_put_no_nan_in_a_gradient():
    problem = jax.tree.map(np.array, feasible(6)[0])
    problem.sinr_target[0, 1, 1] = problem.sinr_target[1, 2] = problem.sinr_target[2] = 0
    problem.error_radius[3] = problem.error_radius[4, 0] = 0
    problem.channels[5, 0, 1] = problem.error_radius[5, 0, 1] = 0
    (power, beams), pull, solution = jax.vjp(outputs, problem, has_aux=True)
    assert (solution.status == Status.OPTIMAL).all()
    of_power, of_beams = pull((np.ones(6), np.zeros_like(beams)))[0], pull((np.zeros(6), np.conj(beams)))[0]
    assert_finite((of_power, of_beams))
    np.testing.assert_allclose((of_power.noise_power * problem.noise_power).sum((1, 2)), power, rtol=1e-4)
    # With weights of 1, this score of the beams changes as half of the power does.
    np.testing.assert_allclose((of_beams.noise_power * problem.noise_power).sum((1, 2)), power / 2, rtol=1e-3)
    assert not of_power.channels[0, :, 1, 1].any()


@pytest.mark.parametrize("size", [0, 1e-6])
def test_a_vanishing_radius_has_the_derivative_for_a_growing_one(size):
    problem = feasible(6)[0]
    change = direction(problem, "error_radius")
    problem = problem.replace(error_radius=size * problem.error_radius)
    here, near, far = (
        reference_solve(jax.tree.map(lambda x, d, step=step: x + step * d, problem, change)[:3], 1e-11)
        for step in (0, 1e-4, 2e-4)
    )
    power, beams = (
        (4 * getattr(near, name) - 3 * getattr(here, name) - getattr(far, name)) / 2e-4
        for name in ("power", "beamformers")
    )
    found_power, found_beams = (found[:3] for found in forward(problem, change))
    np.testing.assert_allclose(found_power, power, rtol=1e-3)
    np.testing.assert_array_less(distance(found_beams, beams), 1e-2 * distance(beams, 0))


@pytest.mark.parametrize("method", ["splitting", "newton"])
def test_a_new_batch_shape_compiles_nothing_in_reverse_mode(method, caplog):
    """The cotangents are given, since a loss would have small programs of its own."""
    problem, _ = feasible(1)

    def gradient(shape):
        members = problem[np.zeros(shape, int)]

        def design(channels):
            solution = jaxbf.solve(members.replace(channels=channels), TIGHT, method=method)
            return solution.power, solution.lower_bound, solution.beamformers

        results, pull = jax.vjp(design, jax.device_put(members.channels))
        return np.asarray(pull(tuple(np.ones(each.shape, each.dtype) for each in results))[0])

    first = gradient((2,))[0]
    with jax.log_compiles():
        found = [gradient(shape) for shape in [(13,), (3, 7)]]
        assert caplog.text.count("Compiling") == 0
        jax.jit(lambda value: value + 1)(1)
        assert caplog.text.count("Compiling") == 1
    for each in found:
        np.testing.assert_allclose(each, np.broadcast_to(first, each.shape), rtol=1e-4, atol=1e-6 * abs(first).max())


def test_the_cotangents_of_members_that_are_not_optimal_count_for_nothing():
    _, of_power, of_score, score = reverse("robust_coordinated")
    solved = np.arange(6) < 3
    pull = jax.vjp(outputs, batch("robust_coordinated"), has_aux=True)[1]
    (found,) = pull((np.where(solved, 1, np.inf), np.where(solved[:, None, None, None], score, np.nan)))
    jax.tree.map(lambda both, *each: np.testing.assert_allclose(both, sum(each)), found, of_power, of_score)
