"""What `pmmh` returns, and what it makes of its own chains."""

import dataclasses
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.aliases import DataFrame, InferenceData, PyTree
from sqmc_jax.data.frames import components
from sqmc_jax.forecasting.starts import Endings
from sqmc_jax.inference.draws import as_frame, as_text, equally_weighted, summaries, to_arviz
from sqmc_jax.inference.mcmc.chains import Chains
from sqmc_jax.inference.mcmc.convergence import bulk_ess, by_name, longest_stay, r_hat


@dataclasses.dataclass(frozen=True)
class TrustSettings:
    """What marks draws that would mislead.

    Attributes:
        most_r_hat: Vehtari et al. (2021) ask for 1.01 before results are published,
        least_ess: and for 400.
        stuck_share: A chain sticks if it stands still for this share of its draws,
        stuck_steps: and for at least so many steps.
        most_noise: The sd of an estimate at which a step of no length is refused 12 times in 13.
    """

    most_r_hat: float = 1.05
    least_ess: int = 100
    stuck_share: float = 0.1
    stuck_steps: int = 100
    most_noise: float = 2.5


TRUST = TrustSettings()


@dataclasses.dataclass(frozen=True, repr=False)
class PMMHResult:
    """The draws after warm-up, as NumPy arrays with the axes (chains, draws, ...).

    It prints as a table.

    Attributes:
        samples: The parameters, by name.
        log_likelihood: The estimate kept with each draw.
        accepted: Whether each draw was a new proposal.
        states: With `keep_states`, a path of the hidden states for each draw; otherwise None.
        state: A plain pytree. Pass it as `state` to continue.
        interrupted: Whether Ctrl-C ended the run early.
        noise: The sd of the log-likelihood's estimate, measured at some of the draws.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> prior = {"level_variance": sq.dist.LogNormal(7.0, 1.0)}
        >>> chains = sq.pmmh(key, model, flow[:20], 32, prior=prior, n_samples=500, progress=False)
        >>> bool(chains.r_hat["level_variance"] < 1.05)
        True

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and
        localization: an improved R-hat for assessing convergence of MCMC.
    """

    samples: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    accepted: np.ndarray
    states: PyTree
    state: Chains
    interrupted: bool
    noise: float | None = None
    # Pickles of formats 1 and 2 have neither of these.
    _last: Any = None  # with each draw, a hidden state at the end of the data
    _clock: Any = None

    def _parameters(self, count: int) -> dict[str, Any]:
        if not self.accepted.size:
            raise ValueError("posterior has no draws, as pmmh was interrupted in its warm-up")
        places = equally_weighted(np.ones(self.accepted.size), count)
        return jax.tree.map(itemgetter(np.unravel_index(places, self.accepted.shape)), self.samples)

    def _endings(self, n_paths: int | None) -> Endings:
        if self._last is None:
            raise ValueError(
                "posterior was saved by an earlier release, which kept no last states. Take more "
                "draws by the same call of pmmh with state=posterior.state, and forecast from those"
            )
        if not (count := self.accepted.size):
            raise ValueError("posterior has no draws, as pmmh was interrupted in its warm-up")
        places = np.arange(n_paths or count) * count // (n_paths or count)
        index = np.unravel_index(places, self.accepted.shape)
        params, last = jax.tree.map(lambda x: x[index], (self.samples, self._last))
        return Endings(params, last, self._clock)

    @property
    def acceptance_rate(self) -> np.ndarray:
        """The share of proposals accepted after warm-up, by chain."""
        with np.errstate(invalid="ignore"):
            return self.accepted.sum(axis=1) / self.accepted.shape[1]

    @property
    def r_hat(self) -> dict[str, PyTree]:
        """By name, the rank-normalised split R-hat. It is near 1 if the chains agree."""
        return by_name(r_hat, self.samples)

    @property
    def ess(self) -> dict[str, PyTree]:
        """By name, the bulk effective sample size of all the chains together."""
        return by_name(bulk_ess, self.samples)

    def _table(self) -> dict[str, dict[str, float]]:
        draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self.samples)
        r_hats, sizes = components(self.r_hat), components(self.ess)
        rows = summaries(draws, np.ones(self.accepted.size))
        return {
            x: row | {"r_hat": float(r_hats[x]), "ess": float(np.round(sizes[x]))}
            for x, row in rows.items()
        }

    def to_frame(self) -> DataFrame:
        """Return the printed table as a DataFrame, with a row for each parameter."""
        return as_frame(self._table())

    def __repr__(self) -> str:
        n_chains, n_draws = self.accepted.shape
        if not n_draws:
            return f"{n_chains} chain(s), with no draws after warm-up"
        last = f"{n_chains} chain(s) of {n_draws:,} draws, {self.accepted.mean():.0%} accepted"
        noise = "" if self.noise is None else f"; the log-likelihood's sd is {self.noise:.2g}"
        return as_text(
            self._table(), last + noise + "; interrupted" * self.interrupted, "`to_frame()`"
        )

    def to_arviz(self) -> InferenceData:
        """Return the draws as ArviZ holds them: a `DataTree` in 1.x, an `InferenceData` in 0.x."""
        stats = {"accepted": self.accepted, "log_likelihood_estimate": self.log_likelihood}
        return to_arviz([self.samples, {"states": self.states}], stats)


def faults_of(result: PMMHResult, n_blocks: int, remedy: str) -> list[str]:
    """Return the reasons not to trust the draws, each with a remedy. That for noise is given."""
    r_hats, sizes, faults = components(result.r_hat), components(result.ess), []
    worst, thinnest = max(r_hats, key=lambda x: r_hats[x]), min(sizes, key=lambda x: sizes[x])
    if r_hats[worst] > TRUST.most_r_hat:
        faults.append(
            f"the chains disagree, with an R-hat of {r_hats[worst]:.2f} for {worst!r}: take more "
            "draws and a longer warm-up, or look for several modes"
        )
    if not sizes[thinnest] >= TRUST.least_ess:
        faults.append(
            f"the effective sample size of {thinnest!r} is only {np.fmax(sizes[thinnest], 1):.0f}: "
            "take more draws"
        )
    stay, n_draws = longest_stay(result.accepted), result.accepted.shape[1]
    if n_draws >= TRUST.stuck_steps and result.acceptance_rate.min() < 0.01:
        faults.append("a chain accepted under 1% of its proposals: use more particles or blocks")
    elif stay >= max(TRUST.stuck_steps, TRUST.stuck_share * n_draws):
        faults.append(f"a chain stuck for {stay:,} steps: use more particles or blocks")
    # A step draws one block anew, and so meets about its share of the variance.
    if result.noise is not None and result.noise > TRUST.most_noise * n_blocks**0.5:
        faults.append(
            f"the log-likelihood's estimate has an sd of {result.noise:.2g} over the draws, so "
            f"they may miss where it is noisiest: use {remedy}"
        )
    return faults
