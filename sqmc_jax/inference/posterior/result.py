"""What `posterior` returns."""

import dataclasses
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.aliases import DataFrame, InferenceData, PyTree
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.forecasting.starts import Endings
from sqmc_jax.inference.draws import as_frame, as_text, equally_weighted, summaries, to_arviz
from sqmc_jax.panels.results import PanelPosterior


@dataclasses.dataclass(frozen=True, repr=False)
class Posterior:
    """A weighted sample of the posterior, as NumPy arrays. It prints as a table.

    Attributes:
        samples: The parameters by name, with the draws on the first axis.
        weights: Their normalised weights.
        log_evidence: The log of the marginal likelihood. It is NaN if the method is "pmmh".
        log_evidence_error: Its Monte Carlo standard error, from independent groups of the draws.
        ess: How many independent draws they are worth.
        pareto_k: The shape of the importance weights' tail, which is safe up to 0.7. It is NaN for
            the other methods.
        converged: Whether they are worth `n_samples`, with no sign of a fault. If not, a warning
            has said why.
        method: "importance sampling"; "tempering" if that failed; or "pmmh" for a panel whose units
            have parameters of their own.
        n_particles: The size of the filter.
        is_twisted: Whether it was twisted.
        noise: The sd of its log-likelihood, at some of the draws.
        n_runs: Those of the filter, in all.
        interrupted: Whether Ctrl-C ended it early.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> prior = {"level_variance": sq.dist.LogNormal(7.0, 1.0)}
        >>> found = sq.posterior(key, model, flow, prior=prior, progress=False)
        >>> mean = found.weights @ found.samples["level_variance"]
        >>> found.converged, bool(1200 < mean < 1600)
        (True, True)
    """

    samples: dict[str, PyTree]
    weights: np.ndarray
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float
    converged: bool
    method: str
    n_particles: int
    is_twisted: bool
    noise: float
    n_runs: int
    interrupted: bool
    _log_likelihood: np.ndarray
    _last: Any  # with each draw, a hidden state at the end of the data
    _clock: Any
    _prior_samples: Any = None
    _policy: str | None = None  # see `Tuning`

    def _parameters(self, count: int) -> dict[str, Any]:
        return jax.tree.map(itemgetter(equally_weighted(self.weights, count)), self.samples)

    def _endings(self, n_paths: int | None) -> Endings:
        index = equally_weighted(self.weights, n_paths or max(round(self.ess), 1))
        params, last = jax.tree.map(lambda x: x[index], (self.samples, self._last))
        return Endings(params, last, self._clock)

    def to_frame(self) -> DataFrame:
        """Return the printed table as a DataFrame, with a row for each parameter."""
        return as_frame(summaries(self.samples, self.weights))

    def to_arviz(self) -> InferenceData:
        """Return as many draws of equal weight as they are worth, as one chain for ArviZ."""
        index = equally_weighted(self.weights, max(round(self.ess), 1))[None]
        draws = jax.tree.map(lambda x: x[index], self.samples)
        return to_arviz([draws], {"log_likelihood_estimate": self._log_likelihood[index]})

    def __repr__(self) -> str:
        evidence = f"log-evidence {self.log_evidence:.3f} ± {self.log_evidence_error:.2g}; "
        draws = f"{len(self.weights):,} draws by {self.method}, worth {self.ess:,.0f}"
        tail = f", Pareto k {self.pareto_k:.2f}" * bool(np.isfinite(self.pareto_k))
        filter = f"; N={self.n_particles}" + ", twisted" * self.is_twisted
        state = "; interrupted" if self.interrupted else "; NOT converged" * (not self.converged)
        last = evidence * bool(np.isfinite(self.log_evidence)) + draws + tail + filter + state
        return as_text(summaries(self.samples, self.weights), last, "`to_frame()`")


class PosteriorOfPanel(Posterior, PanelPosterior):
    """The same for a panel, in which each unit's own parameters are `ByUnit`."""

    def _of_unit(self, k: int, name: Any) -> Posterior:
        samples = {x: own[name] if is_by_unit(own) else own for x, own in self.samples.items()}
        last, whole = jax.tree.map(lambda x: x[:, k], self._last), Posterior(**vars(self))
        return dataclasses.replace(whole, samples=samples, _last=last, _clock=self._clock[name])

    def _by_unit(self) -> dict[Any, Posterior]:
        return {name: self._of_unit(k, name) for k, name in enumerate(self._clock)}
