"""A mixture of Student laws as a proposal, fitted to weighted draws."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from sqmc_jax.inference.sequential.moves import moments_of


@dataclasses.dataclass(frozen=True)
class MixtureSettings:
    """The shape of a proposal, and how it is fitted.

    Attributes:
        degrees: Of freedom, of each fitted component.
        wide_share: That of one more component, which bounds the weights (Hesterberg, 1995),
        wide_degrees: with so many degrees of freedom,
        wide_scale: and so many times the sd of the rest.
        most_components: Of those that are fitted.
        draws_each: The effective draws that a component needs for each dimension, and for two more.
        gain: The rise in the mean log-density of other draws that earns one more component.
        n_iterations: Of the EM algorithm.
        least_share: Of a component, so that a mode is not lost by the luck of one round.
    """

    degrees: float = 10
    wide_share: float = 1 / 16
    wide_degrees: float = 3
    wide_scale: float = 1.5
    most_components: int = 5
    draws_each: float = 6
    gain: float = 0.05
    n_iterations: int = 12
    least_share: float = 0.05


MIXTURE = MixtureSettings()


class Student(NamedTuple):
    """One component. `root` is the lower Cholesky factor of its scale."""

    share: float
    centre: np.ndarray
    root: np.ndarray
    degrees: float

    def squares(self, x: np.ndarray) -> np.ndarray:
        """Compute the squared distance of each row, in its own scale."""
        white = linalg.solve_triangular(
            self.root, (x - self.centre).T, lower=True, check_finite=False
        )
        return np.sum(white**2, axis=0)

    def log_term(self, squares: np.ndarray) -> np.ndarray:
        """Compute its share of the density at such distances, as a log."""
        size, half = len(self.centre), self.degrees / 2
        constant = (
            special.gammaln(half + size / 2)
            - special.gammaln(half)
            - size / 2 * np.log(self.degrees * np.pi)
        )
        constant += np.log(self.share) - np.log(np.diag(self.root)).sum()
        return constant - (half + size / 2) * np.log1p(squares / self.degrees)


class Mixture(NamedTuple):
    """A law of positions."""

    parts: tuple[Student, ...]

    @classmethod
    def about(cls, centre: np.ndarray, covariance: np.ndarray) -> "Mixture":
        """Return a proposal for a law with these moments."""
        return cls(
            (Student(1, centre, np.linalg.cholesky(covariance), MIXTURE.degrees),)
        ).defended()

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and a covariance that takes each scale for one."""
        mean = sum(x.share * x.centre for x in self.parts)
        terms = (
            x.share * (x.root @ x.root.T + np.outer(*[x.centre - mean] * 2)) for x in self.parts
        )
        return np.asarray(mean), np.asarray(sum(terms))

    @property
    def centre(self) -> np.ndarray:
        """That of its largest component."""
        return max(self.parts, key=lambda x: x.share).centre

    def defended(self) -> "Mixture":
        """Add the wide component."""
        mean, covariance = self.moments
        root = MIXTURE.wide_scale * np.linalg.cholesky(covariance)
        rest = (x._replace(share=x.share * (1 - MIXTURE.wide_share)) for x in self.parts)
        return Mixture((*rest, Student(MIXTURE.wide_share, mean, root, MIXTURE.wide_degrees)))

    def widened(self, factor: float) -> "Mixture":
        """Multiply each component's sd."""
        return Mixture(tuple(x._replace(root=factor * x.root) for x in self.parts))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Compute it for each row."""
        return np.logaddexp.reduce([part.log_term(part.squares(x)) for part in self.parts], axis=0)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw from one scrambling of Sobol points, a power of two of them, shuffled."""
        size = len(self.parts[0].centre)
        u = (
            stats.qmc.Sobol(size + 2, seed=random).random(count)
            + random.random((count, size + 2)) / 2**30
        )
        u, ends = u.clip(1e-15, 1 - 1e-15), np.cumsum([x.share for x in self.parts])
        places, found = np.searchsorted(ends / ends[-1], u[:, 0]), np.empty((count, size))
        for k, (_, centre, root, degrees) in enumerate(self.parts):
            own = u[places == k]
            spread = np.sqrt(degrees / special.chdtri(degrees, own[:, 1:2]))
            found[places == k] = centre + spread * special.ndtri(own[:, 2:]) @ root.T
        return random.permutation(found)


def _n_effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _component(x: np.ndarray, weights: np.ndarray, stretch: np.ndarray) -> Student:
    """Fit one by its weighted draws, each of which counts `stretch` times towards its shape."""
    centre, covariance = moments_of(x, weights * stretch)
    # Few draws show correlations that are not there.
    doubt = min(len(centre) / _n_effective(weights) ** 2 * len(centre), 1)
    covariance += doubt * (np.diag(np.diag(covariance)) - covariance)
    scale = covariance * (weights @ stretch) / weights.sum()
    return Student(weights.sum(), centre, np.linalg.cholesky(scale), MIXTURE.degrees)


def _by_em(x: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> Mixture | None:
    """Fit from each draw's shares of the components. Return None if one has too few draws."""
    stretches, size = np.ones(shares.shape), x.shape[1]
    for _ in range(MIXTURE.n_iterations if len(shares) > 1 else 2):
        if len(shares) > 1 and min(map(_n_effective, shares * weights)) < 2 * (size + 2):
            return None
        parts = [_component(x, *own) for own in zip(shares * weights, stretches, strict=True)]
        squares = np.array([part.squares(x) for part in parts])
        terms = [part.log_term(own) for part, own in zip(parts, squares, strict=True)]
        shares = special.softmax(terms, axis=0)
        stretches = (MIXTURE.degrees + size) / (MIXTURE.degrees + squares)
    floors = np.maximum([part.share / weights.sum() for part in parts], MIXTURE.least_share)
    return Mixture(
        tuple(x._replace(share=own / floors.sum()) for x, own in zip(parts, floors, strict=True))
    )


def _splits(mixture: Mixture, x: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return some ways to cut one component in two, as each draw's shares."""
    shares = special.softmax([part.log_term(part.squares(x)) for part in mixture.parts], axis=0)
    ways = []
    for k, part in enumerate(mixture.parts):
        own = shares[k] * weights / (shares[k] @ weights)
        white = linalg.solve_triangular(part.root, (x - part.centre).T, lower=True).T
        squares = np.sum(white**2, axis=1)
        # The direction of least kurtosis parts two modes, and that of the skew two widths.
        flattest = np.linalg.eigh((white.T * own * squares) @ white)[1][:, 0]
        for direction in (flattest, (own * squares) @ white):
            side = white @ direction > 0
            ways.append(np.vstack([np.delete(shares, k, 0), shares[k] * side, shares[k] * ~side]))
    return ways


def fit_mixture(x: np.ndarray, log_weights: np.ndarray) -> Mixture:
    """Fit a proposal, with as many components as help it to predict draws that it has not seen."""
    weights = special.softmax(log_weights)
    x, weights = x[weights > 1e-9].astype(float), weights[weights > 1e-9]
    is_held_out, most = (
        np.arange(len(x)) % 3 == 2,
        _n_effective(weights) / (MIXTURE.draws_each * (x.shape[1] + 2)),
    )
    seen = x[~is_held_out], weights[~is_held_out]

    def score(mixture: Mixture) -> float:
        return np.average(mixture.log_density(x[is_held_out]), weights=weights[is_held_out])

    best: Mixture = _by_em(*seen, np.ones((1, len(seen[0]))))  # type: ignore[assignment]
    while len(best.parts) + 1 <= min(most, MIXTURE.most_components):
        rivals = [*filter(None, (_by_em(*seen, shares) for shares in _splits(best, *seen)))]
        if not rivals or score(rival := max(rivals, key=score)) < score(best) + MIXTURE.gain:
            break
        best = rival
    shares = special.softmax([part.log_term(part.squares(x)) for part in best.parts], axis=0)
    return (_by_em(x, weights, shares) or best).defended()
