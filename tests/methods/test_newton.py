"""Newton's method on the beams, with no help from the splitting method."""

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf.validate import reference_solve
from tests.engine.cases import TIGHT, assert_finite, assert_optimum, checked, feasible, newest, paper, slow
from tests.methods.cases import assert_derivatives, rayleigh, twin_users
from tests.validate.cases import REFERENCE, load

pytestmark = pytest.mark.usefixtures("alone")
OLDER = ("robust_single_cell", "ellipsoids_weights", "power_limits", "two_cells", "seven_cells")
LARGE = sorted(path.stem for path in REFERENCE.glob("large_*.npz"))


def newton(problem, tol=TIGHT, **options):
    return checked(problem, tol, method="newton", **options)


@pytest.mark.parametrize("name", [newest("robust_coordinated"), "one_cell", *map(slow, (*OLDER, *LARGE))])
def test_every_reference_case_is_right(name):
    problem, optimum = load(name)
    assert_optimum(newton(problem), optimum)


def test_absent_users_and_bad_members():
    problem = paper(6, 3)
    problem.sinr_target[0, 0, 1] = problem.sinr_target[1, 2] = problem.sinr_target[2, :, 0] = problem.sinr_target[3] = 0
    expected = reference_solve(problem[:4]).power
    problem.channels[4, 0, 1, 0, 0], problem.channels[5, 1, 1, 0] = np.nan, 0
    solution = newton(problem)
    assert_optimum(solution[:4], expected, 2 * TIGHT)
    assert solution.status[4:].tolist() == [Status.INVALID, Status.INFEASIBLE]
    assert not solution.beamformers[problem.sinr_target == 0].any()


@pytest.mark.parametrize("gain", [1e9, 1e-30])
def test_units_change_nothing(gain):
    problem, optimum = load("robust_coordinated")
    changes = {"channels": gain * problem.channels, "error_radius": gain * problem.error_radius}
    assert_optimum(newton(problem.replace(noise_power=gain**2 * problem.noise_power, **changes)), optimum)


@pytest.mark.parametrize(("tol", "budget"), [(1e-1, 1000), (1e-8, 1000), (TIGHT, 1), (TIGHT, 7)])
def test_the_bounds_enclose_the_optimum_wherever_it_stops(tol, budget):
    problem, optimum = load("robust_coordinated")
    solution = newton(problem, tol, max_iterations=budget)
    assert (solution.lower_bound <= optimum * (1 + 2e-5)).all() and (solution.power >= optimum * (1 - 2e-5)).all()
    assert solution.iterations.max() <= budget


def test_warm_starts_take_few_steps_when_near_and_do_no_harm_when_not():
    problem, optimum = feasible(24)
    near = newton(problem.replace(sinr_target=0.98 * problem.sinr_target))
    # A plain start takes over 12 steps, and a head start about as many as a warm one.
    assert newton(problem, warm_start=near).iterations.mean() < 8
    for start in (near, near[::-1], jaxbf.solve(problem)):
        assert_optimum(newton(problem, warm_start=start), optimum)


def test_a_warm_start_from_other_draws_costs_no_verdict():
    problem = paper(200)
    cold = newton(problem)
    warm = newton(problem, warm_start=cold[::-1])
    assert np.isin(warm.status, (Status.OPTIMAL, Status.INFEASIBLE)).all() and warm.iterations.max() < 70


def test_a_radius_of_zero_at_80_db_is_the_nominal_design():
    channels = rayleigh(0, 20, 1, 1, 4, 4)
    # So high a target leaves zero forcing, whose power is the trace of the inverse Gram matrix.
    forcing = 1e8 * (abs(np.linalg.inv(channels[:, 0, 0])) ** 2).sum((1, 2))
    assert_optimum(newton(jaxbf.Problem(channels, 1e8, 1.0, error_radius=0.0)), forcing)


def test_the_edge_of_feasibility_ends_early_without_beams():
    solution = newton(twin_users(0.01))
    assert np.isin(solution.status, (Status.INFEASIBLE, Status.UNDECIDED)).all()
    assert solution.iterations.max() < 100


def test_members_whose_targets_are_reached_only_as_the_noise_fades_are_proven_infeasible():
    """Of two users on one antenna, both reach the target t if and only if t < 1."""
    channels = np.pad(rayleigh(1, 8, 1, 1, 4, 1), [(0, 0)] * 4 + [(0, 3)])
    solution = newton(jaxbf.Problem(channels, 1.001 * np.array([1, 1, 0, 0]), 1.0, error_radius=0.0), 1e-4)
    assert (solution.status == Status.INFEASIBLE).all() and solution.iterations.max() < 30


@pytest.mark.slow
def test_five_users_before_a_panel_of_1024_antennas():
    rng, wavelength = np.random.default_rng(9), 3e8 / 28e9
    y, z = np.meshgrid((np.arange(64) - 31.5) * wavelength / 2, 3 + (np.arange(16) - 7.5) * wavelength / 2)
    users = np.stack([rng.uniform(5, 10, (20, 5)), rng.uniform(-2.5, 2.5, (20, 5)), np.full((20, 5), 1.5)], -1)[4]
    distance = np.linalg.norm(users[:, None] - np.stack([0 * y, y, z], -1).reshape(-1, 3), axis=-1)
    channels = (wavelength / 4 / np.pi / distance * np.exp(-2j * np.pi * distance / wavelength))[None, None]
    problem = jaxbf.Problem(channels, 10**1.5, 1e-11, error_radius=0.05 * np.linalg.norm(channels, axis=-1))
    assert_optimum(newton(problem), 0.0525811)


@pytest.mark.parametrize(
    ("name", "reverse"),
    [
        slow("power_limits", True),
        slow("ellipsoids_weights", False),
        slow("large_1x16x64", False),
        slow("large_3x8x16", True),
    ],
)
def test_derivatives_match_central_differences(name, reverse):
    assert_derivatives(feasible(2, name)[0], reverse, method="newton")


@pytest.mark.slow
def test_bad_members_and_absent_users_put_no_nan_in_a_gradient():
    problem = jax.tree.map(np.array, feasible(2, "power_limits")[0])
    problem.sinr_target[0, 1], problem.channels[1, 0, 0, 0, 0] = 0, np.nan

    def outputs(problem):
        solution = jaxbf.solve(problem, TIGHT, method="newton")
        return solution.power, solution.beamformers

    (power, beams), pull = jax.vjp(outputs, problem)
    (gradient,) = pull((np.ones(2), np.ones_like(beams)))
    assert np.isfinite(power).tolist() == [True, False]
    assert_finite(gradient)
    assert gradient.channels[0].any() and not gradient.channels[1].any()


@pytest.mark.slow
def test_history_under_jit_and_vmap():
    problem, optimum = feasible(4, "one_cell")
    solution = jax.jit(jax.vmap(lambda one: jaxbf.solve(one, TIGHT, history=True, method="newton")))(problem)
    assert_optimum(solution, optimum)
    for member in jax.device_get(solution):
        steps = member.iterations
        assert member.history.iterations[: steps + 1].tolist() == [*range(1, steps + 1), 0]
        ends = member.history.lower_bound[steps - 1], member.history.upper_bound[steps - 1]
        np.testing.assert_allclose(ends, [member.lower_bound, member.power], rtol=1e-9)
