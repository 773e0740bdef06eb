"""The samplers, on posteriors whose moments and evidence are known in closed form."""

import logging
import math
import random
from functools import partial

import numpy as np
import pytest
from scipy import stats

from xlenskin.posterior.evaluations import BudgetSpent
from xlenskin.posterior.features import Straightening
from xlenskin.posterior.importance import importance, weighted_points
from xlenskin.posterior.methods import METHODS, run_sampler
from xlenskin.posterior.mixture import Mixture
from xlenskin.posterior.nested import nested
from xlenskin.posterior.proposal import Proposal
from xlenskin.posterior.slices import _after_burn_in, _Ensemble, slices
from xlenskin.posterior.target import Target
from xlenskin.posterior.weights import pareto_k

# A bent valley in the first two coordinates, a peak on a wall in the third, a plateau in the fourth.
LOW, HIGH, BEND = np.array([-20.0, -50.0, 0.0, 0.0]), np.array([20.0, 50.0, 30.0, 10.0]), 0.4
LOG_EVIDENCE = 1000 + math.log(0.5 / (40 * 100 * 30))
MEAN = np.array([0, BEND, 2 * math.sqrt(2 / math.pi), 5])
WIDTH = np.sqrt([1, 0.25 + 2 * BEND**2, 4 * (1 - 2 / math.pi), 100 / 12])


def log_prior(x):
    return np.where(((x > LOW) & (x < HIGH)).all(axis=1), -np.log(HIGH - LOW).sum(), -np.inf)


def log_likelihood(x):
    assert np.isfinite(log_prior(x)).all()
    white = np.column_stack([x[:, 0], (x[:, 1] - BEND * x[:, 0] ** 2) / 0.5, x[:, 2] / 2])
    return 1000 - np.sum(white**2, axis=1) / 2 - 1.5 * math.log(2 * math.pi)


# The start is off-centre and too narrow, as a fit's covariance may be.
TARGET = Target(log_prior, log_likelihood, np.array([0.5, 0, 0.1, 9]), np.diag([0.5, 0.2, 2, 8]))
SAMPLERS = {name: method.sampler for name, method in METHODS.items()} | {"zeus": partial(slices, walkers=16)}


def gaussian(mean, covariance, *defensive_share):
    return Proposal.plain(Mixture.single(mean, covariance), *defensive_share)


def wrongly_screened(rng):
    """By a guide that is off-centre, too narrow and not bent."""
    return gaussian(MEAN, np.diag(WIDTH**2)).with_rejection(
        lambda x: -np.sum(((x - MEAN) / WIDTH - 0.4) ** 2, 1), rng
    )


def against_the_truth(points):
    x, y, z, flat = points.T
    shares = *stats.norm.cdf([x, 2 * (y - BEND * x**2)]), stats.halfnorm.cdf(z / 2), flat / 10
    return [stats.kstest(share, "uniform") for share in shares]


def check_moments(points):
    points = points.reshape(-1, 4)
    assert np.all(np.abs(points.mean(axis=0) - MEAN) < 0.12 * WIDTH)
    np.testing.assert_allclose(points.std(axis=0), WIDTH, rtol=0.12)
    assert max(test.statistic for test in against_the_truth(points)) < 0.05


@pytest.mark.parametrize("method", SAMPLERS)
def test_each_method_finds_a_known_posterior_and_evidence(method):
    draws, stopped = run_sampler(TARGET, SAMPLERS[method], 1500, seed=1)
    assert stopped == "converged"
    assert draws.figures["effective_sample_size"] >= 1500
    check_moments(draws.points)
    np.testing.assert_allclose(draws.log_likelihood[0], log_likelihood(draws.points[0]))
    if method != "zeus":
        error = draws.figures["log_marginal_evidence_error"]
        assert abs(draws.figures["log_marginal_evidence"] - LOG_EVIDENCE) < 3.5 * error < 0.1


@pytest.mark.parametrize("narrow_along", [[0, 1], [0.6, 0.8]])
def test_nested_sampling_outgrows_an_envelope_that_is_too_narrow(narrow_along):
    target = Target(lambda x: np.zeros(len(x)), lambda x: -np.sum(x**2, axis=1) / 2, np.zeros(2), np.eye(2))
    start = gaussian(np.zeros(2), np.eye(2) - (1 - 15**-2) * np.outer(narrow_along, narrow_along))
    draws = next(d for d in nested(target, start, 400, np.random.default_rng(1)) if not d.faults)
    assert np.std(draws.points @ narrow_along) == pytest.approx(1, abs=0.15)
    assert draws.figures["log_marginal_evidence"] == pytest.approx(math.log(2 * math.pi), abs=0.15)


def test_ctrl_c_is_not_lost_while_nautilus_trains_a_network(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("sklearn.neural_network.MLPRegressor._backprop", interrupt)
    draws, stopped = run_sampler(TARGET, nested, 100, seed=1)
    assert stopped == "interrupted"
    assert "not yet covered" in draws.faults[-1]


def test_slices_find_the_posterior_where_the_proposal_misses_most_of_it():
    poor = gaussian(np.array([1.5, 1.0, 0.5, 1.0]), np.diag([0.2, 0.1, 0.3, 0.5]))
    chains = slices(TARGET, poor, 1000, np.random.default_rng(2), walkers=32)
    check_moments(next(draws for draws in chains if not draws.faults).points)


def test_a_step_keeps_the_posterior():
    """Walkers that start as exact draws must still be exact draws, however bad the proposal."""
    rng, count = np.random.default_rng(3), 12_000
    x, y, z = rng.standard_normal((3, count))
    ensemble = _Ensemble(TARGET, wrongly_screened(rng), count, rng)
    ensemble.points = start = np.column_stack([x, BEND * x**2 + y / 2, 2 * abs(z), rng.uniform(0, 10, count)])
    ensemble.log_density = TARGET.evaluate(start)[1]
    for _ in range(4):
        ensemble.step()
    assert np.all(ensemble.points != start)
    assert min(test.pvalue for test in against_the_truth(ensemble.points)) > 0.001


def test_burn_in_is_found_and_chains_that_disagree_are_refused():
    rng, target = np.random.default_rng(4), TARGET._replace(log_prior=lambda x: np.zeros(len(x)))
    points, density = rng.standard_normal((8, 200, 4)), rng.standard_normal((8, 200))
    assert _after_burn_in(target, points, density, 400).figures["burn_in"] == 20
    points[:, :45, 0] += 5
    late = _after_burn_in(target, points, density, 400)
    assert (late.figures["burn_in"], late.faults) == (50, [])
    points[:2, :, 1] += 2
    assert any("R-hat" in fault for fault in _after_burn_in(target, points, density, 400).faults)


def test_a_wrong_screen_biases_neither_the_evidence_nor_the_draws():
    proposal = wrongly_screened(rng := np.random.default_rng(5))
    sample = weighted_points(log_prior, log_likelihood, proposal, 200_000, rng)
    assert sample.tried > 3 * len(sample.points)
    draws = sample.draws(1)
    assert draws.figures["log_marginal_evidence"] == pytest.approx(LOG_EVIDENCE, abs=0.05)
    check_moments(draws.points)


def test_the_evidence_scatters_as_its_error_says():
    proposal, pulls = gaussian(MEAN, np.diag(WIDTH**2)), []
    for seed in range(40):
        figures = next(importance(TARGET, proposal, 10, np.random.default_rng(seed))).figures
        pulls.append(
            (figures["log_marginal_evidence"] - LOG_EVIDENCE) / figures["log_marginal_evidence_error"]
        )
    assert abs(np.mean(pulls)) < 0.6
    assert 0.7 < np.std(pulls) < 1.4


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=5)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.15)


def test_importance_distrusts_a_proposal_that_is_too_narrow():
    narrow = gaussian(MEAN, np.diag(WIDTH**2) / 40, 1e-9)
    draws = weighted_points(log_prior, log_likelihood, narrow, 4000, np.random.default_rng(6)).draws(1)
    assert draws.figures["pareto_k"] > 0.7
    assert "Pareto k" in draws.faults[-1]


def test_a_mixture_is_normalised_and_draws_from_its_density():
    covariances = np.array([[[1, 0.6], [0.6, 2]], [[0.3, -0.1], [-0.1, 0.2]]])
    mixture = Mixture.of(np.array([1.0, 2.0]), np.array([[0, 0], [2, 1.0]]), covariances).defensive()
    points = mixture.draw(100_000, np.random.default_rng(7))
    inner = stats.multivariate_normal([1, 0.5], 0.4 * np.eye(2))
    assert np.mean(inner.pdf(points) / np.exp(mixture.log_density(points))) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, BudgetSpent])
def test_zeus_stops_without_a_word(stop, capsys):
    def stopping(points):
        raise stop

    ensemble = _Ensemble(TARGET, gaussian(MEAN, np.diag(WIDTH**2) / 100), 16, np.random.default_rng(8))
    ensemble.target = TARGET._replace(log_likelihood=stopping)
    with pytest.raises(stop):
        ensemble.step()
    assert capsys.readouterr() == ("", "")


def test_zeus_follows_the_seed_and_leaves_no_trace(caplog, capsys):
    def first_draws(seed):
        start = gaussian(MEAN, np.diag(WIDTH**2))
        return next(slices(TARGET, start, 10, np.random.default_rng(seed), walkers=4)).points

    def surroundings():
        root = logging.getLogger()
        return list(root.handlers), root.level, random.getstate(), repr(np.random.get_state())  # noqa: NPY002

    first_draws(0)
    caplog.set_level(logging.INFO)
    before = surroundings()
    np.testing.assert_array_equal(first_draws(1), first_draws(1))
    assert not np.array_equal(first_draws(1), first_draws(2))
    assert surroundings() == before
    assert not caplog.records
    assert capsys.readouterr() == ("", "")


def test_the_likelihood_sees_the_callers_random_state_and_logger():
    def state():
        return logging.getLogger().handlers[:], repr(np.random.get_state())  # noqa: NPY002

    def watching(points):
        seen.append(state())
        return log_likelihood(points)

    seen, start = [], gaussian(MEAN, np.diag(WIDTH**2))
    _Ensemble(TARGET._replace(log_likelihood=watching), start, 8, np.random.default_rng(9)).step()
    assert len(seen) > 2
    assert all(then == state() for then in seen)


def test_straightening_makes_what_is_seen_linear():
    """Six numbers are seen of a valley that bends. Of the four coordinates, one is not seen at all."""
    rng = np.random.default_rng(0)
    mixing, sample = rng.normal(size=(3, 6)), rng.standard_normal((600, 5)) * [1, 3, 1, 0.2, 1] + 10

    def seen(points):
        x, y, z = ((points[:, :3] - 10) / [1, 3, 1]).T
        return np.column_stack([x + 0.3 * y * z, y - 0.2 * x**2, z + 0.05 * y**2 * x]) @ mixing

    def bend_left(points):
        line = np.column_stack([np.ones(len(points)), points[:, :3]])
        return np.std(seen(sample) - line @ np.linalg.lstsq(line, seen(sample), rcond=None)[0])

    added = Straightening(seen, sample, np.arange(4))(sample)
    assert bend_left(sample[:, :4] + added) < 0.1 * bend_left(sample)
    assert np.std(added[:, 3]) < 0.1 * np.std(sample[:, 3])
