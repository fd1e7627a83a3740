"""The guess at a robust downlink's optimum, and what the methods save by starting from it."""

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf._form.layout import Layout
from jaxbf._form.scaling import to_form
from jaxbf._methods.reweighting import first_guess
from jaxbf._model.model import to_model
from jaxbf.study import Scenario
from tests.engine.cases import assert_optimum, checked, feasible, one_user_power, paper
from tests.methods.cases import rayleigh

pytestmark = pytest.mark.usefixtures("alone")


@jax.jit
def guessed_power(problem):
    """NaN where the guess finds no powers."""
    layout = Layout.of(problem)
    pivots = jax.numpy.full((layout.span, layout.cells * len(problem.channels)), -1, np.int32)
    form, units = to_form(layout, to_model(problem), pivots)
    guess = first_guess(layout, form)
    return layout.as_stations(jax.numpy.where(guess.feasible, guess.powers.sum(0) * units.power, np.nan)).sum(1)


def test_the_guess_is_near_the_reference_optimum():
    problem, optimum = feasible(24)
    assert np.median(abs(guessed_power(problem) / optimum - 1)) < 0.05


def test_the_guess_knows_a_single_user_and_a_hopeless_one():
    problem = paper(24)
    problem.sinr_target.reshape(24, -1)[:, 1:] = 0
    channel = problem.channels[:, 0, 0, 0]
    problem.error_radius[:, 0, 0, 0] = radius = np.linalg.norm(channel, axis=-1) * np.linspace(0, 0.7, 24)
    expected = one_user_power(channel, problem.sinr_target[:, 0, 0], problem.noise_power[:, 0, 0], radius)
    np.testing.assert_allclose(guessed_power(problem), expected, rtol=0.01)
    # Two users with one channel cannot both reach 9 dB.
    problem = paper(24)
    problem.channels[:, :, 0, 1] = problem.channels[:, :, 0, 0]
    assert np.isnan(guessed_power(problem)).all()


def test_the_splitting_method_needs_two_or_three_metrics():
    problem, optimum = feasible(24)
    solution = checked(problem)
    assert_optimum(solution, optimum)
    assert solution.iterations.mean() < 15


def test_a_far_warm_start_gives_way_to_the_head_start():
    problem, optimum = feasible(24)
    cold = checked(problem)
    for earlier in (problem[::-1], problem.replace(sinr_target=problem.sinr_target / 2)):
        warm = checked(problem, warm_start=jaxbf.solve(earlier))
        assert_optimum(warm, optimum)
        assert warm.iterations.sum() <= 1.1 * cold.iterations.sum()


@pytest.mark.slow
def test_newtons_method_needs_few_steps_and_proves_many_infeasible_draws_with_one():
    solution = checked(Scenario(2, 3, 6).problem(48, np.array([9, 24])[:, None, None, None]))
    optimal, searched = solution.status == Status.OPTIMAL, solution.iterations > 0
    infeasible = (solution.status == Status.INFEASIBLE) & searched
    assert (optimal | infeasible | ~searched).all() and optimal.sum() > 30 and infeasible.sum() > 10
    assert np.median(solution.iterations[optimal]) <= 8 and (solution.iterations[infeasible] == 1).mean() > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 2, 5])
def test_a_guess_that_finds_no_powers_is_no_verdict(budget):
    """Two users whose channels are a few degrees apart need far more power than the guess reaches."""
    channels = rayleigh(3, 16, 2, 2, 3, 6) * np.where(np.eye(2), 1, 0.1)[..., None, None]
    channels[..., 1, :] = channels[..., 0, :] + 0.05 * channels[..., 1, :]
    problem = jaxbf.Problem(channels, 4.0, 1.0, error_radius=np.geomspace(1e-3, 0.03, 16)[:, None, None, None])
    whole, short = checked(problem), checked(problem, max_iterations=budget)
    assert (whole.status == Status.OPTIMAL).any() and (whole.status == Status.INFEASIBLE).any()
    assert (short.lower_bound <= whole.power * (1 + 1e-9)).all()
