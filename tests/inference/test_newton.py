"""The climb and its verdict, on functions whose maxima and curvatures are known."""

import numpy as np
import pytest

from sqmc_jax.inference.fitting.excursions import follow_ridge, try_inside
from sqmc_jax.inference.fitting.newton import FAIR, FINE, ROUGH, Climber
from sqmc_jax.inference.fitting.verdict import judge, judge_unclimbed

NOISES = pytest.mark.parametrize("noise", [0.0, 0.2])
SEEDS = pytest.mark.parametrize("seed", range(4))


class Hill:
    """A function of parameters, of which the bounded ones are positive, with Monte Carlo noise."""

    policies, n_steps, most_runs = None, 1, 4096

    def __init__(self, function, start, bounded, noise, seed):
        self.function, self.noise, self.random = function, noise, np.random.default_rng(seed)
        point = np.array(
            [np.log(x) if b else x for x, b in zip(start, bounded, strict=True)], float
        )
        self.climber = Climber(point, np.array(bounded, bool), self)

    def seeds(self, count):
        return np.zeros((count, 2))

    def values(self, points):
        return np.where(self.climber.bounded, np.exp(np.minimum(points, 80)), points)

    def follow(self, search):
        answer = None
        while True:
            try:
                points, seeds, *_ = search.send(answer)
            except StopIteration as stop:
                return stop.value
            with np.errstate(all="ignore"):
                exact = np.nan_to_num(self.function(*self.values(points).T), nan=-np.inf)
            errors = self.noise * self.random.normal(size=(len(points), len(seeds)))
            answer = exact[:, None] + errors - self.noise**2 / 2

    def verdict(self, way=judge):
        def slopes_at(point):
            return np.diag(np.where(self.climber.bounded, self.values(point), 1))

        return self.follow(way(self.climber, slopes_at, self.climber.bounded))

    def climbed(self):
        for effort in (ROUGH, FAIR, FINE):
            self.follow(self.climber.climb(effort))
        if self.follow(try_inside(self.climber)):
            self.follow(self.climber.climb(FINE))
        return self.function(*self.values(self.climber.point)), self.verdict()


def variance_of(v, best, count=50):
    """The log-likelihood of a variance, which is zero at its maximum."""
    return count / 2 * (1 - best / v - np.log(v / best))


@NOISES
@SEEDS
def test_scales_many_orders_apart_and_a_narrow_ridge(noise, seed):
    errors, rho = np.array([1e5, 1e-6]), 0.999

    def function(a, b, v):
        s, t = (a - 3e6) / errors[0], (b - 2e-4) / errors[1]
        return -(s * s - 2 * rho * s * t + t * t) / (2 * (1 - rho**2)) + variance_of(v, 1e9)

    top, verdict = Hill(function, [0, 1, 1], [0, 0, 1], noise, seed).climbed()
    assert top > -0.02 and verdict.fault is None
    found = np.sqrt(np.diag(verdict.covariance))
    np.testing.assert_allclose(found, [*errors, 2e8], rtol=0.15)
    assert verdict.covariance[0, 1] / found[0] / found[1] == pytest.approx(rho, abs=1e-3)


@NOISES
@SEEDS
def test_a_start_on_a_plateau_leaves_it_and_an_estimate_on_a_bound_stays(noise, seed):
    def function(a, b):
        return variance_of(1 + a, 4.0) + variance_of(2 + b, 1.5)

    top, verdict = Hill(function, [1e-9, 5.0], [1, 1], noise, seed).climbed()
    assert top > function(3, 0) - 0.02 and verdict.fault is None
    assert verdict.on_bound.tolist() == [False, True] and not verdict.flat.any()
    assert verdict.covariance[0, 0] ** 0.5 == pytest.approx(0.8, rel=0.15)
    assert np.isnan(verdict.covariance[1]).all()


@SEEDS
def test_a_ridge_that_leads_off_a_bound_is_followed(seed):
    def function(a, b):
        return variance_of(a + b, 10.0, 20_000) - (b - 2) ** 2 / 4

    top, verdict = Hill(function, [10.0, 1e-7], [1, 1], 0.0, seed).climbed()
    assert top > -0.02 and not verdict.on_bound.any()


RIDGES = {
    "unused": (lambda a, b: variance_of(a, 6.0), [1, 0], [False, True]),
    "sum": (lambda a, b: -((a + b - 6) ** 2), [0, 0], [True, True]),
    "product": (lambda a, b: variance_of(a * b, 6.0), [1, 1], [True, True]),
    "curved": (lambda a, b: -50 * (a * b - 6) ** 2, [0, 0], [True, True]),
    "sum of variances": (lambda a, b: variance_of(a + b, 6.0, 400), [1, 1], [True, True]),
}


@NOISES
@SEEDS
@pytest.mark.parametrize("name", RIDGES)
def test_a_flat_direction_has_no_error_but_the_rest_do(name, noise, seed):
    ridge, bounded, flat = RIDGES[name]
    hill = Hill(
        lambda a, b, c: ridge(a, b) - (c - 1) ** 2 / 8, [1, 2, 0], [*bounded, 0], noise, seed
    )
    top, verdict = hill.climbed()
    assert top > -0.05 and verdict.fault is None
    assert verdict.flat.tolist() == [*flat, False]
    assert np.isnan(np.diag(verdict.covariance)).tolist() == [*flat, False]
    assert verdict.covariance[2, 2] ** 0.5 == pytest.approx(2, rel=0.15)


@NOISES
def test_a_saddle_and_a_curved_valley_are_left(noise):
    def function(a, b):
        return -10 * (b - a * a) ** 2 - 4 * (a * a - 1) ** 2

    top, verdict = Hill(function, [0, 0], [0, 0], noise, 0).climbed()
    assert top > -0.05 and verdict.fault is None


@pytest.mark.parametrize(
    ("start", "noise", "fault"),
    [
        (3.01, 0.1, None),
        (5.0, 0.1, "could still rise"),
        (1e-9, 0.1, "some way off"),
        (3.0, 4.0, "particles"),
    ],
)
def test_a_point_that_was_only_walked_to_is_judged(start, noise, fault):
    hill = Hill(lambda a: variance_of(1 + a, 4.0), [start], [1], noise, 0)
    verdict = hill.verdict(judge_unclimbed)
    assert verdict.fault is None if fault is None else fault in verdict.fault
    assert hill.values(hill.climber.point) == pytest.approx(start)


class Regression:
    """A least-squares fit of many correlated coefficients, with a term and noise for each step.

    Its errors are larger than is assumed, so the outer product is twice the Hessian.
    """

    policies, n_steps, most_runs = None, 600, 300

    def __init__(self, noise, seed):
        self.random, self.noise, self.n_runs = np.random.default_rng(seed), noise, 0
        mixing = np.eye(12) + 0.4 * self.random.normal(size=(12, 12))
        self.x = self.random.normal(size=(self.n_steps, 12)) @ mixing * np.geomspace(0.01, 30, 12)
        self.y = self.x @ (3 / self.x.std(axis=0)) + self.random.normal(0, 1.5, self.n_steps)
        self.climber = Climber(np.zeros(12), np.zeros(12, bool), self)

    seeds = Hill.seeds

    def terms(self, points):
        return -((self.y - points @ self.x.T) ** 2) / 2

    def follow(self, search):
        answer = None
        while True:
            try:
                points, seeds, _, by_step, _ = search.send(answer)
            except StopIteration as stop:
                return stop.value
            self.n_runs += len(points) * len(seeds)
            errors = self.random.normal(size=(len(points), len(seeds), self.n_steps))
            terms = self.terms(points)[:, None] + errors * self.noise / self.n_steps**0.5
            total = terms.sum(axis=-1, keepdims=True) - self.noise**2 / 2
            answer = np.concatenate([total, terms], axis=-1) if by_step else total[..., 0]


@SEEDS
def test_scoring_climbs_in_few_runs_and_checks_its_errors_by_second_differences(seed):
    hill = Regression(0.4, seed)
    climber, best = hill.climber, np.linalg.lstsq(hill.x, hill.y)[0]
    climber.point = hill.follow(climber.find_scales(climber.bounded))
    assert hill.follow(climber.climb(ROUGH)) and hill.follow(climber.climb(FINE))
    verdict = hill.follow(judge(climber, lambda point: np.eye(12), climber.bounded))
    assert not climber.by_pairs and hill.n_runs < 4000 and verdict.fault is None
    assert hill.terms(climber.point).sum() > hill.terms(best).sum() - hill.noise
    exact = np.sqrt(np.diag(np.linalg.inv(hill.x.T @ hill.x)))  # each is found with an sd of 4%
    np.testing.assert_allclose(np.sqrt(np.diag(verdict.covariance)), exact, rtol=4.5 * 0.04)


class Anchored(Regression):
    """Two coefficients lie along a ridge, on which runs are too low away from their anchor."""

    policies = "shared"

    def __init__(self, seed):
        super().__init__(0.1, seed)
        self.x = self.random.normal(size=(self.n_steps, 12))
        self.x[:, 1] = self.x[:, 0] + 0.1 * self.random.normal(size=self.n_steps)
        self.y = self.random.normal(size=self.n_steps)
        self.climber.bounded[:] = True

    def follow(self, search):
        def biased():
            answer = None
            while True:
                try:
                    request = search.send(answer)
                except StopIteration as stop:
                    return stop.value
                answer = yield request
                if request.anchor is not None:
                    apart = (request.points - request.anchor) @ RIDGE
                    np.atleast_3d(answer)[..., 0] -= 100 * apart[:, None] ** 2

        return super().follow(biased())


RIDGE = np.array([1, -1, *[0] * 10])


@SEEDS
def test_a_leap_follows_a_ridge_on_which_a_shared_policy_shows_a_top(seed):
    hill = Anchored(seed)
    climber = hill.climber
    climber.point = np.linalg.lstsq(hill.x, hill.y)[0] + 0.6 * RIDGE
    hill.follow(climber.climb(ROUGH, 6))
    other = hill.follow(follow_ridge(climber))
    assert hill.terms(other.point).sum() > hill.terms(climber.point).sum() + 0.4


@SEEDS
def test_errors_along_such_a_ridge_are_widened_by_what_the_leaps_saw(seed):
    hill = Anchored(seed)
    hill.climber.point = np.linalg.lstsq(hill.x, hill.y)[0] + 0.6 * RIDGE
    hill.follow(hill.climber.climb(ROUGH, 6))
    hill.climber = hill.follow(follow_ridge(hill.climber))
    hill.follow(hill.climber.climb(FINE, 4))
    exact = np.sqrt(np.linalg.inv(hill.x.T @ hill.x)[0, 0])

    def error():
        verdict = hill.follow(judge(hill.climber, lambda point: np.eye(12), hill.climber.bounded))
        return verdict.covariance[0, 0] ** 0.5

    assert 1 / 1.5 < error() / exact < 1.5
    hill.climber.passed = []
    assert error() / exact < 0.2
