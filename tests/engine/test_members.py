"""What a plain call promises for each member, whatever its units, its neighbours and its budget."""

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf.study import DESIGNS
from jaxbf.validate import reference_solve
from tests.engine.cases import TIGHT, assert_finite, assert_optimum, checked, feasible, one_user_power, paper
from tests.validate.cases import load

DESIGN_FILES = [design.replace("-", "_") for design in DESIGNS]


@pytest.mark.parametrize("name", DESIGN_FILES)
@pytest.mark.parametrize(("gain", "watt"), [(1e9, 1), (1e-30, 1), (1, 1e12)])
def test_units_change_nothing(name, gain, watt):
    problem, optimum = load(name)
    level = gain**2 * watt
    factors = {"channels": gain, "error_radius": gain, "noise_power": level, "interference_limit": level}
    changes = {key: getattr(problem, key) * by for key, by in factors.items() if getattr(problem, key) is not None}
    found, plain = checked(problem.replace(**changes)), jaxbf.solve(problem, TIGHT)
    assert_optimum(found, watt * optimum)
    np.testing.assert_allclose(found.power, watt * plain.power, rtol=TIGHT)


@pytest.mark.parametrize(
    ("name", "argument", "index", "value", "status"),
    [
        *((name, "channels", (0, 1, 0, 2), np.nan, Status.INVALID) for name in DESIGN_FILES),
        *((name, "channels", (1, 1, 0), 0, Status.INFEASIBLE) for name in DESIGN_FILES),
        ("robust_coordinated", "channels", (0, 0, 0, 0), np.inf, Status.INVALID),
        ("robust_coordinated", "noise_power", (2, 1), -1e-14, Status.INVALID),
        ("robust_coordinated", "noise_power", (2, 1), 0, Status.INVALID),
        ("robust_coordinated", "sinr_target", (0, 0), np.nan, Status.INVALID),
        ("robust_coordinated", "sinr_target", (0, 0), -1, Status.INVALID),
        ("robust_coordinated", "weights", (1,), 0, Status.INVALID),
        ("robust_coordinated", "error_radius", (0, 1, 0), -1e-9, Status.INVALID),
        ("robust_coordinated", "error_radius", (2, 2, 1), 1.0, Status.INFEASIBLE),
        ("robust_single_cell", "interference_limit", (0, 1, 0), np.nan, Status.INVALID),
        ("ellipsoids_weights", "error_matrix", (0, 1, 0, 2, 2), -1.0, Status.INVALID),
        ("ellipsoids_weights", "error_matrix", (1, 1, 0), np.eye(5), Status.INFEASIBLE),
        ("power_limits", "bs_power_limit", (0,), -1.0, Status.INVALID),
        ("power_limits", "antenna_power_limit", (0, 3), np.nan, Status.INVALID),
    ],
)
def test_a_bad_member_leaves_its_neighbours_untouched(name, argument, index, value, status):
    problem, _ = feasible(3, name)
    spoilt = np.array(getattr(problem, argument))
    spoilt[1][index] = value
    found, clean = checked(problem.replace(**{argument: spoilt})), checked(problem)
    assert (found.status[1], found.power[1], found.iterations[1]) == (status, np.inf, 0)
    assert_finite((found.beamformers, found.covariances, found.certificate))
    for field in ("status", "beamformers", "power", "lower_bound", "iterations"):
        # A member may move to another lane, where the processor rounds in another order.
        np.testing.assert_allclose(getattr(found, field)[::2], getattr(clean, field)[::2], rtol=1e-8)


def test_an_error_set_that_just_holds_zero_is_infeasible():
    problem = paper(1)
    problem.error_radius[0, 0, 0, 0] = np.linalg.norm(problem.channels[0, 0, 0, 0])
    assert checked(problem).status == Status.INFEASIBLE


@pytest.mark.parametrize("design", DESIGNS)
def test_absent_users_get_no_beam_and_no_protection(design):
    problem = paper(4, 3, design)
    problem.sinr_target[0, 0, 1] = problem.sinr_target[1, 2] = problem.sinr_target[2, :, 0] = problem.sinr_target[3] = 0
    expected = reference_solve(problem).power
    absent = problem.sinr_target == 0
    problem.noise_power[absent] = 0
    solution = checked(problem.replace(channels=np.where(absent[:, None, ..., None], 0, problem.channels)))
    assert_optimum(solution, expected, 2 * TIGHT)
    assert not solution.beamformers[absent].any()


@pytest.mark.parametrize("design", ["robust-coordinated", "nominal-coordinated"])
def test_a_lone_user_has_a_closed_form(design):
    problem = paper(16, 9, design)
    problem = problem.replace(sinr_target=[[0, 0], [0, 8], [0, 0]], weights=[1, 3, 1])
    radius = 0 if problem.error_radius is None else problem.error_radius[:, 1, 1, 1]
    power = one_user_power(problem.channels[:, 1, 1, 1], 8, problem.noise_power[:, 1, 1], radius)
    assert_optimum(checked(problem), 3 * power, TIGHT)


@pytest.mark.parametrize("name", [*DESIGN_FILES, "power_limits"])
@pytest.mark.parametrize(
    ("tol", "budget"), [(1e-1, 1000), (1e-3, 1000), (1e-8, 1000), *((TIGHT, n) for n in (1, 7, 22))]
)
def test_the_true_error_never_exceeds_the_certified_gap(name, tol, budget):
    problem, optimum = load(name)
    solution = checked(problem, tol, max_iterations=budget)
    assert (solution.lower_bound <= optimum * (1 + 2e-5)).all()
    # Beams may pass a limit by tol, and so come in under the optimum.
    exact = problem.interference_limit is None and problem.bs_power_limit is None
    assert not (exact or tol <= TIGHT) or (solution.power >= optimum * (1 - 2e-5)).all()
    assert solution.iterations.max() <= budget


def test_the_certified_gap_holds_to_the_reference_solvers_accuracy():
    problem, _ = feasible(4)
    optimum = reference_solve(problem, 1e-10).power
    for tol in (1e-2, 1e-4, 1e-6, 1e-8):
        solution = checked(problem, tol)
        assert (solution.lower_bound <= optimum * (1 + 1e-9)).all()
        assert (solution.power >= optimum * (1 - 1e-9)).all()
        assert (solution.power <= optimum * (1 + tol + 1e-9)).all()


def test_running_out_of_iterations_is_no_verdict():
    solution = checked(feasible(40)[0], max_iterations=5)
    assert (solution.status == Status.FEASIBLE).any()
    assert not (solution.status == Status.INFEASIBLE).any()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("tol", "least"), [(1e-4, 0.999), (TIGHT, 0.99)])
@pytest.mark.parametrize("draws", [40, pytest.param(2000, marks=pytest.mark.slow)])
def test_fresh_draws_are_decided(design, tol, least, draws):
    problem = paper(np.arange(draws) + 10**6, np.array([1, 9, 15])[:, None, None, None], design)
    solution = checked(problem, tol) if draws < 100 else jaxbf.solve(problem, tol)
    open_cases = (~np.isin(solution.status, (Status.OPTIMAL, Status.INFEASIBLE))).sum(1)
    assert open_cases.max() <= np.ceil(round((1 - least) * draws, 6))


def test_a_warm_start_saves_iterations_and_keeps_every_promise():
    problem, optimum = load("robust_coordinated")
    near = jaxbf.solve(problem.replace(sinr_target=0.995 * problem.sinr_target), TIGHT)
    warm, cold = checked(problem, warm_start=near), checked(problem)
    assert_optimum(warm, optimum)
    assert warm.iterations[optimum < np.inf].sum() < 0.9 * cold.iterations[optimum < np.inf].sum()


@pytest.mark.parametrize("name", DESIGN_FILES)
def test_an_unrelated_warm_start_does_no_harm(name):
    problem, optimum = load(name)
    others = jaxbf.solve(problem[::-1])
    assert_optimum(checked(problem, warm_start=others), optimum)
    assert_optimum(checked(problem, warm_start=others[0]), optimum)


def test_a_member_does_not_depend_on_its_place_in_a_long_batch():
    problem, optimum = load("nominal_coordinated")
    order = np.random.default_rng(0).integers(len(optimum), size=1300)
    found, alone = jaxbf.solve(problem[order], TIGHT), jaxbf.solve(problem, TIGHT)
    assert_optimum(found, optimum[order])
    np.testing.assert_allclose(found.beamformers, jax.device_get(alone.beamformers)[order], rtol=1e-9)
