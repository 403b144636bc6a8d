"""The optimiser and its verdict, on functions whose maxima and curvatures are known."""

import numpy as np
import pytest

from sqmc_jax.inference.optimiser.curvature import OuterProduct
from sqmc_jax.inference.optimiser.optimiser import Optimiser
from sqmc_jax.inference.optimiser.restarts import follow_ridges
from sqmc_jax.inference.optimiser.stages import maximise, rescale
from sqmc_jax.inference.optimiser.stopping import FINE, ROUGH
from sqmc_jax.inference.optimiser.ties import across, ridge_through, runner_up
from sqmc_jax.inference.optimiser.verdict import judge, judge_point
from sqmc_jax.inference.target.blocks import Blocks

NOISES = pytest.mark.parametrize("noise", [0.0, 0.2])
SEEDS = pytest.mark.parametrize("seed", range(4))


class Known:
    """An objective whose `exact` terms, as (points, units, steps), get Monte Carlo noise."""

    is_twisted, n_steps, budget, n_runs = False, 1, 4096, 0

    def seeds(self, count):
        return np.zeros((count, 2))

    def terms(self, points, seeds, anchor):
        exact = self.exact(np.asarray(points), anchor)[..., None]
        self.n_runs += len(points) * len(seeds)
        errors = self.random.normal(size=(*exact.shape[:3], len(seeds)))
        terms = exact + errors * self.noise / self.n_steps**0.5
        return np.concatenate([terms.sum(2, keepdims=True) - self.noise**2 / 2, terms], axis=2)

    def runs(self, points, seeds, anchor):
        return self.terms(points, seeds, anchor)[:, :, 0]

    def optimised(self):
        """Return the exact objective at the estimate, and the verdict."""
        self.optimiser.run(ROUGH)
        self.optimiser, ridges = maximise(self.optimiser)
        point = self.optimiser.point
        return self.exact(point[None], point).sum(), judge(self.optimiser, ridges)

    def covariance(self, verdict):
        slopes = np.where(self.optimiser.bounded, np.exp(np.minimum(self.optimiser.point, 80)), 1)
        root = slopes[:, None] * verdict.root.toarray()
        return root @ root.T


class Hill(Known):
    """A function of parameters, of which the bounded ones are positive."""

    def __init__(self, function, start, bounded, noise, seed):
        self.function, self.noise, self.random = function, noise, np.random.default_rng(seed)
        self.blocks, self.bounded = Blocks.of([(len(start), False)]), np.array(bounded, bool)
        point = [np.log(x) if b else x for x, b in zip(start, bounded, strict=True)]
        self.optimiser = Optimiser(self, np.array(point, float), self.bounded)

    def values(self, points):
        return np.where(self.bounded, np.exp(np.minimum(points, 80)), points)

    def exact(self, points, anchor):
        with np.errstate(all="ignore"):
            values = self.function(*self.values(points).T)
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)[:, None, None]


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

    hill = Hill(function, [0, 1, 1], [0, 0, 1], noise, seed)
    top, verdict = hill.optimised()
    assert top > -0.02 and verdict.fault is None
    found = np.sqrt(np.diag(hill.covariance(verdict)))
    np.testing.assert_allclose(found, [*errors, 2e8], rtol=0.15)
    assert hill.covariance(verdict)[0, 1] / found[0] / found[1] == pytest.approx(rho, abs=1e-3)


@NOISES
@SEEDS
def test_a_start_on_a_plateau_leaves_it_and_an_estimate_on_a_bound_stays(noise, seed):
    def function(a, b):
        return variance_of(1 + a, 4.0) + variance_of(2 + b, 1.5)

    hill = Hill(function, [1e-9, 5.0], [1, 1], noise, seed)
    top, verdict = hill.optimised()
    assert top > function(3, 0) - 0.02 and verdict.fault is None
    assert verdict.sides.tolist() == [0, -1] and not verdict.flat.any()
    assert hill.covariance(verdict)[0, 0] ** 0.5 == pytest.approx(0.8, rel=0.15)


@SEEDS
def test_a_ridge_that_leads_off_a_bound_is_followed(seed):
    def function(a, b):
        return variance_of(a + b, 10.0, 20_000) - (b - 2) ** 2 / 4

    hill = Hill(function, [10.0, 1e-7], [1, 1], 0.0, seed)
    top, verdict = hill.optimised()
    assert top > -0.02 and not verdict.sides.any()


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
    top, verdict = hill.optimised()
    assert top > -0.05 and verdict.fault is None
    assert verdict.flat.tolist() == [*flat, False]
    assert hill.covariance(verdict)[2, 2] ** 0.5 == pytest.approx(2, rel=0.15)


@NOISES
def test_a_saddle_and_a_curved_valley_are_left(noise):
    def function(a, b):
        return -10 * (b - a * a) ** 2 - 4 * (a * a - 1) ** 2

    hill = Hill(function, [0, 0], [0, 0], noise, 0)
    top, verdict = hill.optimised()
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
    verdict = judge_point(hill.optimiser)
    assert verdict.fault is None if fault is None else fault in verdict.fault
    assert hill.values(hill.optimiser.point) == pytest.approx(start)


@NOISES
@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_on_which_no_one_coordinate_has_an_effect_is_left(noise, sign):
    hill = Hill(lambda a, b, c: -5 * (a * b * c - 8 * sign) ** 2, [0, 0, 0], [0, 0, 0], noise, 0)
    top, verdict = hill.optimised()
    assert top > -0.05 and verdict.flat.all()


@NOISES
@pytest.mark.parametrize("edge", [3, 50, -2e4])
def test_a_start_where_all_is_flat_is_left(noise, edge):
    hill = Hill(lambda a: -50 * (np.clip(a / edge - 1, 0, 3) - 2) ** 2, [0], [0], noise, 0)
    top, verdict = hill.optimised()
    assert top > -0.05 and verdict.fault is None


def test_an_objective_that_is_flat_wherever_it_looked_has_not_converged():
    hill = Hill(lambda a, b: 0 * a, [1, 2], [0, 1], 0, 0)
    assert "is flat" in hill.optimised()[1].fault


class Regression(Known):
    """A least-squares fit of many correlated coefficients, with a term and noise for each step.

    Its errors are larger than is assumed, so the outer product is twice the Hessian.
    """

    n_steps, budget = 600, 300

    def __init__(self, noise, seed, n_units=1, n_own=0):
        self.random, self.noise = np.random.default_rng(seed), noise
        self.blocks = Blocks.of([(12 - n_own, False), (n_own, True)], n_units)
        mixing = (np.eye(12) + 0.4 * self.random.normal(size=(12, 12))) * np.geomspace(0.01, 30, 12)
        self.x = self.random.normal(size=(n_units, self.n_steps, 12)) @ mixing
        self.y = self.x @ (3 / self.x[0].std(axis=0)) + self.random.normal(0, 1.5, self.x.shape[:2])
        size = self.blocks.places.max() + 1
        self.optimiser = Optimiser(self, np.zeros(size), np.zeros(size, bool))

    def exact(self, points, anchor):
        return (
            -((self.y - np.einsum("puk,utk->put", points[:, self.blocks.places], self.x)) ** 2) / 2
        )

    def solved(self):
        """Return the least-squares estimate, its objective and its standard errors."""
        design = (self.x @ np.eye(len(self.optimiser.point))[self.blocks.places]).reshape(
            self.y.size, -1
        )
        best, squares = np.linalg.lstsq(design, self.y.ravel())[:2]
        return best, -squares[0] / 2, np.sqrt(np.diag(np.linalg.inv(design.T @ design)))


@SEEDS
@pytest.mark.parametrize(("n_units", "n_own"), [(1, 0), (3, 5), (2, 12)])
def test_bhhh_takes_few_runs_and_checks_its_errors_by_second_differences(seed, n_units, n_own):
    hill = Regression(0.4, seed, n_units, n_own)
    hill.optimiser.point = rescale(hill.optimiser, hill.optimiser.bounded)
    (top, verdict), (_, best, errors) = hill.optimised(), hill.solved()
    assert isinstance(hill.optimiser.survey.method, OuterProduct) and verdict.fault is None
    assert hill.n_runs < 4000 * (1 + n_units) / 2 and top > best - n_units * hill.noise
    found = np.sqrt(np.diag(hill.covariance(verdict)))  # each with an sd of 4%
    np.testing.assert_allclose(found, errors, rtol=4.5 * 0.04)


RIDGE = np.array([1, -1, *[0] * 10])


class Anchored(Regression):
    """Two coefficients lie along a ridge, on which runs are too low away from their anchor."""

    is_twisted = True

    def __init__(self, seed):
        super().__init__(0.1, seed)
        self.x = self.random.normal(size=self.x.shape)
        self.x[..., 1] = self.x[..., 0] + 0.1 * self.random.normal(size=self.n_steps)
        self.y = self.random.normal(size=self.y.shape)
        self.optimiser.bounded[:] = True
        self.optimiser.point = self.solved()[0] + 0.6 * RIDGE
        self.optimiser.run(ROUGH, 6)

    def exact(self, points, anchor):
        bias = 100 * ((points - anchor) @ RIDGE) ** 2 / self.n_steps
        return super().exact(points, anchor) - bias[:, None, None]


@SEEDS
def test_a_ridge_on_which_a_shared_policy_shows_a_maximum_is_followed_and_widens_the_errors(seed):
    hill = Anchored(seed)
    other, ridges = follow_ridges(hill.optimiser)
    before, after = (hill.exact(x.point[None], x.point).sum() for x in (hill.optimiser, other))
    assert after > before + 0.4
    other.run(FINE, 4)
    wide, narrow = (np.linalg.norm(judge(other, x).root.toarray()[0]) for x in (ridges, []))
    assert 1 / 1.5 < wide / hill.solved()[2][0] < 1.5 and narrow < 0.3 * wide


def tied(function, first, second, seed):
    """Return two optimisers that have stopped at these points, the higher first."""
    hill = Hill(function, first, [False, False], 0.3, seed)
    ends = [hill.optimiser, Optimiser(hill, np.array(second, float), hill.bounded)]
    for end in ends:
        end.has_arrived = bool(end.measure(ROUGH))
    return sorted(ends, key=lambda x: -x.value)


@SEEDS
def test_ends_that_tie_on_a_curved_ridge_lead_to_its_top_and_its_length(seed):
    """The profile of a is that of a normal law with an sd of 2."""
    ends = tied(lambda a, b: -(a**2) / 8 - 50 * (b - a**2 / 4) ** 2, [-4, 4], [4, 4], seed)
    assert runner_up(ends, ends[0]) == 1
    k, (*sides, halfway) = across(*ends)
    assert k == 0 and abs(halfway.value) < 0.3
    offsets = np.array([x.optimiser.point - halfway.optimiser.point for x in sides])
    ridge = ridge_through(k, offsets, halfway.value - np.array([x.value for x in sides]))
    assert ridge.variance == pytest.approx(4, rel=0.2)


@SEEDS
def test_a_valley_parts_two_maxima_and_a_near_or_a_low_end_is_no_tie(seed):
    def two_hills(a, b):
        return np.logaddexp(-2 * (a - 3) ** 2, -2 * (a + 3) ** 2) - b**2

    ends = tied(two_hills, [3, 0], [-3, 0], seed)
    assert runner_up(ends, ends[0]) == 1 and across(*ends) is None
    for other in ([3.1, 0], [-3, 3]):
        ends = tied(two_hills, [3, 0], other, seed)
        assert runner_up(ends, ends[0]) is None
