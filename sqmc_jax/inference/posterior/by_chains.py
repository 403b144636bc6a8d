"""The posterior of a panel whose units have parameters of their own, by PMMH."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqmc_jax._support import checks
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.frames import components
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.inference.mcmc.kernel import PMMHKernel
from sqmc_jax.inference.mcmc.result import PMMHResult, faults_of
from sqmc_jax.inference.mcmc.sampler import pmmh
from sqmc_jax.inference.mcmc.tuning import choose_n_particles
from sqmc_jax.inference.posterior.estimator import NOISE
from sqmc_jax.inference.posterior.result import Posterior, PosteriorOfPanel

_N_CHAINS, _MOST_STRETCHES = 4, 8
_BY_DRAW = "samples", "log_likelihood", "accepted", "_last"


def _size_for(key: jax.Array, kernel: PMMHKernel[Any], most: int) -> int:
    """Choose N on the longest unit."""
    unit = kernel._likelihood.specimen
    options = {
        "variance": NOISE.variance / 2,
        "filter": unit.filter,
        "n_runs": 64,
        "max_particles": most,
    }
    with contextlib.suppress(ValueError):
        return choose_n_particles(
            key, without_proposal(unit.model), unit.data, **options
        ).n_particles
    return most


def _path_for(checkpoint: Any, stretch: int) -> Any:
    """Each stretch of the chains has a checkpoint of its own."""
    if not stretch or not isinstance(checkpoint, str | os.PathLike):
        return checkpoint
    return (path := Path(checkpoint)).with_stem(f"{path.stem}-{stretch + 1}")


def _joined(before: PMMHResult | None, after: PMMHResult) -> PMMHResult:
    if before is None:
        return after
    both = ({name: getattr(x, name) for name in _BY_DRAW} for x in (before, after))
    return type(after)(**vars(after) | jax.tree.map(lambda *x: np.concatenate(x, axis=1), *both))


def by_chains(
    key: jax.Array,
    model: Any,
    panel: Any,
    kernel: PMMHKernel[Any],
    n: int | None,
    most: int,
    n_samples: int,
    starts: Any,
    checkpoint: Any,
    **options: Any,
) -> tuple[Posterior, list[str]]:
    """Run chains until every parameter has enough effective draws. Return any faults too."""
    if isinstance(starts, Posterior):
        n, drawn = n or starts.n_particles, starts._endings(_N_CHAINS).params
        starts = {x: own.values if is_by_unit(own) else own for x, own in drawn.items()}
    chains: Any = None
    n, size, length = n or _size_for(key, kernel, most), 0.0, n_samples
    for stretch in range(_MOST_STRETCHES):
        begin = {"state": chains.state} if chains else {"starts": starts, "n_chains": _N_CHAINS}
        with checks.hold_warnings() as held:  # those of short chains may not hold for all together
            path = _path_for(checkpoint, stretch)
            chains = _joined(
                chains,
                pmmh(key, model, panel, n, n_samples=length, checkpoint=path, **begin, **options),
            )
        if not chains.accepted.size:
            raise KeyboardInterrupt
        size = float(np.min(np.nan_to_num([*components(chains.ess).values()])))
        if size >= n_samples or chains.interrupted:
            break
        length = (
            int(np.clip(1.2 * n_samples / max(size, 1) - 1, 0.25, 2) * chains.accepted.shape[1]) + 1
        )
        length = min(length, 8 * n_samples)
    for message, category in held:
        if not message.startswith("pmmh"):
            checks.warn(message, category)
    faults = faults_of(chains, 1, "more particles")
    samples, estimates, _, last = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), [getattr(chains, name) for name in _BY_DRAW]
    )
    result = PosteriorOfPanel(
        samples=samples,
        weights=np.full(len(estimates), 1 / len(estimates)),
        log_evidence=np.nan,
        log_evidence_error=np.nan,
        ess=size,
        pareto_k=np.nan,
        converged=False,
        method="pmmh",
        n_particles=n,
        is_twisted=kernel._likelihood.looks_ahead,
        noise=np.nan if chains.noise is None else chains.noise,
        n_runs=int(np.sum(chains.state.iteration)),
        interrupted=chains.interrupted,
        _log_likelihood=estimates,
        _last=last,
        _clock=chains._clock,
    )
    return result, faults
