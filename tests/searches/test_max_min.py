import dataclasses

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import Status
from jaxbf.validate import check, check_beams, reference_solve
from tests.engine.cases import feasible, one_user_power, paper
from tests.searches.cases import checked, rejection
from tests.validate.cases import complex_normal

TOL = 1e-3


@pytest.fixture(scope="module")
def limited():
    """Members 0 to 2 are ordinary; then come a lone user, a NaN, a user who is cut off, and nobody at all."""
    problem = jax.tree.map(np.array, feasible(7, "power_limits")[0])
    problem.sinr_target[3] = [[2, 0], [0, 0], [0, 0]]
    problem.antenna_power_limit[3] = np.inf
    problem.bs_power_limit[3] = 5.0
    problem.channels[4, 0, 0, 0, 0] = np.nan
    problem.channels[5, 1, 1, 0] = 0
    problem.sinr_target[6] = 0
    return problem, checked("max_min_sinr", problem, tol=TOL)


def times(problem, factor):
    return problem.replace(sinr_target=problem.sinr_target * factor[:, None, None])


def test_the_bracket_is_narrow_and_its_beams_meet_the_lower_end(limited):
    problem, found = (part[:4] for part in limited)
    assert (found.status == Status.OPTIMAL).all()
    assert ((found.lower < found.upper) & (found.upper <= (1 + TOL) * found.lower)).all()
    report = check_beams(times(problem, found.lower), found.beamformers, 1e-8)
    assert report, str(report)


def test_the_certificate_refutes_the_upper_end(limited):
    problem, found = (part[:4] for part in limited)
    beyond, endless = times(problem, found.upper), np.full(4, np.inf)
    status = np.full(4, Status.INFEASIBLE)
    rest = dict.fromkeys(("iterations", "rank_one_gap", "history", "_covariances", "_basis", "_restart"))
    report = check(beyond, jaxbf.Solution(status, 0 * found.beamformers, endless, endless, found.certificate, **rest))
    assert report, str(report)
    assert reference_solve(times(problem, 1.01 * found.upper)[0]).status == Status.INFEASIBLE


def test_a_lone_user_gets_all_of_the_power(limited):
    problem, found = (part[3] for part in limited)
    needed = one_user_power(problem.channels[0, 0, 0], 2, problem.noise_power[0, 0], problem.error_radius[0, 0, 0])
    assert found.lower <= 5.0 / needed <= found.upper


def test_members_with_no_bracket(limited):
    found = limited[1][4:]
    assert found.status.tolist() == [Status.INVALID, Status.INFEASIBLE, Status.OPTIMAL]
    assert found.lower.tolist() == [0, 0, np.inf]
    assert found.upper.tolist() == [np.inf, 0, np.inf]
    assert not found.beamformers.any()


def test_bad_arguments_are_refused():
    problem, _ = feasible(1, "power_limits")
    with pytest.raises(ValueError, match="no floor"):
        jaxbf.max_min_power(problem)
    with pytest.raises(ValueError, match="tol is 0"):
        jaxbf.max_min_sinr(problem, tol=0)
    with pytest.raises(ValueError, match="max_iterations is 0"):
        jaxbf.max_min_sinr(problem, max_iterations=0)


def test_the_checker_rejects_false_claims(limited):
    problem, found = (part[:3] for part in limited)

    def reason(**changes):
        return rejection("max_min_sinr", problem, dataclasses.replace(found, **changes))

    assert "times its target" in reason(lower=found.lower * 1.01, upper=found.upper * 1.01)
    assert "at upper" in reason(lower=found.lower / 1.01, upper=found.upper / 1.01)
    assert "times its limit" in reason(beamformers=found.beamformers * 1.01)
    assert "not within tol" in reason(lower=found.lower / 2)
    assert "INFEASIBLE" in reason(status=np.full(3, Status.INFEASIBLE))


def test_station_limits_take_the_iterations_of_a_few_solves(monkeypatch):
    # Antenna limits of inf let it share the other tests' program.
    problem, counts = paper(24).replace(bs_power_limit=1.3, antenna_power_limit=np.inf), []

    def counted(*arguments, **options):
        solution = jaxbf.solve(*arguments, **options)
        counts.append(np.asarray(solution.iterations).sum())
        return solution

    monkeypatch.setattr("jaxbf._searches.bracket.solve", counted)
    assert (checked("max_min_sinr", problem).status == Status.OPTIMAL).all()
    # Without a head start, a plain solve of these draws takes about 25 iterations.
    assert sum(counts) < 4.5 * 25 * 24


def test_errors_bound_the_factor_without_a_limit():
    problem = paper(4, 21)
    found = checked("max_min_sinr", problem)
    assert (found.status == Status.OPTIMAL).all()
    assert (jaxbf.solve(times(problem, 0.99 * found.lower)).status == Status.OPTIMAL).all()


def test_nothing_bounds_the_factor_of_a_lone_user_without_a_limit():
    found = checked("max_min_sinr", paper(2).replace(sinr_target=np.array([[1, 0], [0, 0], [0, 0]])))
    assert (found.status == Status.FEASIBLE).all() and (found.upper == np.inf).all() and (found.lower > 1e10).all()


@pytest.mark.slow
def test_derivatives_agree_with_central_differences():
    problem = jax.tree.map(np.array, feasible(4, "power_limits")[0])
    problem.antenna_power_limit[:2] = np.inf
    problem.channels[3, 0, 0, 0, 0] = np.nan

    def value(problem):
        found = jaxbf.max_min_sinr(problem, 1e-4)
        return found.lower.sum(), found.differentiable

    gradient, differentiable = jax.grad(value, has_aux=True)(problem)
    assert differentiable.tolist() == [True, True, True, False]
    assert not any(np.asarray(leaf[3]).any() for leaf in jax.tree.leaves(gradient))
    rng, problem, gradient = np.random.default_rng(0), problem[:3], gradient[:3]
    for name in ("channels", "sinr_target", "noise_power", "error_radius", "bs_power_limit", "antenna_power_limit"):
        given = getattr(problem, name)
        change = np.nan_to_num(given, posinf=0) * rng.uniform(0.5, 1.5, given.shape)
        ends = [jaxbf.max_min_sinr(problem.replace(**{name: given + step * change}), 1e-5) for step in (-5e-3, 5e-3)]
        expected = (ends[1].lower - ends[0].lower) / 1e-2
        found = (getattr(gradient, name) * change).real.reshape(3, -1).sum(1)
        assert (abs(found - expected) <= 0.02 * abs(expected) + 5e-3 * ends[0].lower).all(), (name, found, expected)


def test_x64_off(limited):
    problem, expected = (part[3] for part in limited)
    with jax.enable_x64(False):
        found = jaxbf.max_min_sinr(problem, TOL)
    assert found.lower.dtype == np.float64
    assert (found.lower, found.upper) == (expected.lower, expected.upper)


@pytest.mark.slow
def test_under_jit_and_vmap():
    channels = complex_normal(np.random.default_rng(0), 3, 1, 1, 1, 2)
    found = jax.jit(jax.vmap(jaxbf.max_min_sinr))(jaxbf.Problem(channels, 1.0, 0.01, bs_power_limit=2.0))
    best = 2.0 / one_user_power(channels[:, 0, 0, 0], 1.0, 0.01)
    assert (found.status == Status.OPTIMAL).all()
    assert ((found.lower <= best) & (best <= found.upper)).all()
