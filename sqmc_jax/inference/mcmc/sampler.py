"""Batched PMMH chains, with warm-up, a progress bar and continuation."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Devices, PyTree
from sqmc_jax._support.checkpoint import Checkpoint
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.devices import sharing, workers
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import DataLike, Prior
from sqmc_jax.data.panel import Panel
from sqmc_jax.filtering.randomness import step_seeds
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.identity import digest, open_checkpoint
from sqmc_jax.inference.likelihoods.whole import WholeLikelihood
from sqmc_jax.inference.mcmc.adaptation import for_each
from sqmc_jax.inference.mcmc.chains import SERIES, Chains, Scheme, Stepper, blank_draws, centre
from sqmc_jax.inference.mcmc.kernel import PMMHKernel
from sqmc_jax.inference.mcmc.panel_chains import PANEL
from sqmc_jax.inference.mcmc.result import PMMHResult, faults_of
from sqmc_jax.inference.mcmc.starting import first_positions
from sqmc_jax.inference.target.parameters import fingerprint

_MAX_CHUNK = 256  # steps between two chances to stop


def _check_continues(state: Any, checksum: int, n_warmup: Any, n_chains: Any, starts: Any) -> None:
    if not isinstance(state, Chains):
        raise TypeError(f"state must be the `state` of a pmmh result, got {type(state).__name__}")
    if starts is not None:
        raise ValueError("starts has no effect when continuing from state")
    if n_warmup not in (None, 0, state.n_warmup[0]):
        raise ValueError(f"n_warmup was {state.n_warmup[0]} for this state and cannot change")
    if n_chains not in (None, len(state.iteration)):
        raise ValueError(f"n_chains was {len(state.iteration)} for this state and cannot change")
    if state.fingerprint[0] != checksum:
        raise ValueError(
            "state comes from a run with other data, fixed params, prior names, n_particles, "
            "n_blocks or keep_states, so its likelihood estimates do not hold here"
        )


def _scheme_for(data: Any) -> Scheme:
    return PANEL if isinstance(data, Panel) else SERIES


@standard_promotion
def pmmh_kernel(
    model: Model,
    data: DataLike,
    n_particles: int,
    *,
    prior: Prior,
    filter: FilterLike = sqmc,
    n_blocks: int = 1,
    keep_states: bool = False,
) -> PMMHKernel[WholeLikelihood]:
    """Return PMMH's `init` and `step`, with a fixed proposal, for a sampler of your own.

    Call it inside `vmap` to run over many data sets. A state belongs to one kernel: its kept
    estimate is stale for other data or fixed parameters.

    Args:
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        prior: As for `pmmh`.
        filter: `sqmc`, `smc` or a `Filter`.
        n_blocks: As for `pmmh`.
        keep_states: As for `pmmh`.

    Returns:
        A pytree with `init(key)`, which gives a state, and `step(key, state)`, which gives the next
        and what happened.

    Example:
        >>> from sqmc_jax import datasets, dist, models
        >>> prior = {"level_variance": dist.LogNormal(7.0, 1.0)}
        >>> kernel = pmmh_kernel(models.local_level(), datasets.nile(), 32, prior=prior)
        >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0)))
        >>> list(state.params)
        ['level_variance']

    References:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    keep_states = checks.check_flag("keep_states", keep_states)
    return _scheme_for(data).kernel(model, data, n_particles, prior, filter, n_blocks, keep_states)


@standard_promotion
def pmmh(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int,
    *,
    prior: Prior,
    n_samples: int = 1000,
    n_warmup: int | None = None,
    n_chains: int | None = None,
    filter: FilterLike = sqmc,
    n_blocks: int = 1,
    keep_states: bool = False,
    starts: Mapping[str, PyTree] | FitResult | None = None,
    state: Chains | None = None,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> PMMHResult:
    """Sample the exact posterior of the parameters by particle marginal Metropolis-Hastings.

    It is Metropolis-Hastings with the filter's unbiased estimate in place of the likelihood. It
    warns if the chains disagree, stick or carry too few effective draws. For `twisted(model)` the
    policy is fitted a few times during warm-up, and then frozen. One that is given is kept if it
    serves. Ctrl-C returns the draws made so far.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        prior: Distributions by parameter name, or a `Joint`; other parameters stay fixed. The
            chain moves on the unconstrained scale of each prior's support.
        n_samples: The draws to keep from each chain.
        n_warmup: The steps before them, in which the proposal adapts; 1,000 by default.
        n_chains: 4 by default. They run as one batch, shared evenly among devices.
        filter: `sqmc`, `smc` or a `Filter`.
        n_blocks: Each proposal scrambles one of this many stretches of time anew. With SQMC,
            8 to 32 blocks let far fewer particles do.
        keep_states: Whether to keep a path of the hidden states with each draw. These are
            exact draws too, as they come from the accepted run of the filter.
        starts: What `fit` gave, to start spread about its estimate and propose by its curvature.
            Or, by name, laws to draw from or values with the chains on the first axis. By default
            every chain starts at the model's params.
        state: The `state` of an earlier result, to go on from there, finishing any warm-up.
            With the same key the two runs give what one long run gives.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to keep the progress. The same call goes on from it.

    Returns:
        A `PMMHResult`.

    Example:
        >>> from sqmc_jax import datasets, dist, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> prior = {"level_variance": dist.LogNormal(7.0, 1.0)}
        >>> chains = pmmh(key, model, flow[:20], 32, prior=prior, n_samples=500, progress=False)
        >>> chains.samples["level_variance"].shape
        (4, 500)

    References:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods; Tran,
        Kohn, Quiroz and Villani (2016), The block pseudo-marginal sampler.
    """
    options: Any = {"filter": filter, "n_blocks": n_blocks, "keep_states": keep_states}
    kernel = pmmh_kernel(model, data, n_particles, prior=prior, **options)
    if not checks.is_concrete((key, kernel)):
        raise TypeError("pmmh cannot run under jit or vmap: use pmmh_kernel there")
    n_samples = checks.check_count("n_samples", n_samples)
    likelihood, scheme = kernel._likelihood, _scheme_for(data)
    sizes: Any = likelihood.identifying_arrays, likelihood.n_particles, kernel._n_blocks
    checksum = fingerprint(likelihood.model, kernel._space, sizes, bool(keep_states))
    if state is not None:
        _check_continues(state, checksum, n_warmup, n_chains, starts)
        n_chains = len(state.iteration)
    n_chains = checks.check_count("n_chains", 4 if n_chains is None else n_chains)
    devices = sharing(workers(devices), n_chains)
    seeds = step_seeds(key := checks.as_key(key), jnp.arange(n_chains))
    stepper, origin = Stepper(scheme, kernel, seeds, devices, _MAX_CHUNK), state
    if state is None:
        n_warmup = checks.check_count("n_warmup", 1000 if n_warmup is None else n_warmup, minimum=0)
        own = jax.random.fold_in(key, 2**20)
        positions, covariance = first_positions(
            own, kernel._space, likelihood.model, starts, n_chains
        )
    sizes = {
        "n_samples": n_samples,
        "n_chains": n_chains,
        "n_blocks": n_blocks,
        "keep_states": keep_states,
    }
    identity: Any = {name: str(value) for name, value in sizes.items()} | {"state": digest(origin)}
    if state is None:
        identity |= {"n_warmup": str(n_warmup), "starts": np.ravel(positions).tolist()}
        identity["starts (the errors of a fit)"] = (
            [] if covariance is None else np.log(np.diag(covariance)).tolist()
        )
    file = open_checkpoint(checkpoint, "pmmh", key, likelihood, kernel._space, **identity)
    if state is None:
        unfitted = likelihood.looks_ahead and likelihood.model.policy is None
        anchor = centre(positions) if unfitted else None
        adaptation, proposal = stepper.adapt(positions, covariance)
        current, last = stepper.start(positions, proposal, adaptation, anchor)
        per_chain = partial(np.full, n_chains)
        counts = per_chain(0, np.int32), per_chain(n_warmup, np.int32)
        state = Chains(current, adaptation, *counts, per_chain(checksum, np.uint32), anchor, last)
    elif state.last is None:  # until each chain first moves, that of another run stands in
        state = state._replace(last=stepper.restart(jax.device_get(state), state.anchor)[1])
    result = _run(stepper, jax.tree.map(np.asarray, state), n_samples, progress, file)
    return made_from(
        scheme.finish(dataclasses.replace(result, _clock=likelihood.clock), data), model, data
    )


def _run(
    stepper: Stepper, state: Chains, n_samples: int, progress: bool, file: Checkpoint | None
) -> PMMHResult:
    size = sum(x.nbytes for x in jax.tree.leaves(blank_draws(state, 1)))
    checks.check_storage("the draws", n_samples * size)
    first_kept = int(max(state.iteration[0], state.n_warmup[0]))
    end, draws = first_kept + n_samples, blank_draws(state, n_samples)

    def enter(chunk: Any, place: int, count: int) -> None:
        for kept, new in zip(jax.tree.leaves(draws), jax.tree.leaves(chunk), strict=True):
            kept[:, place : place + count] = new[:, :count]

    def made_by(state: Chains) -> Any:
        return jax.tree.map(lambda x: x[:, : max(int(state.iteration[0]) - first_kept, 0)], draws)

    def learnt(state: Chains) -> Chains:
        """What was known before comes from the call, so a file need not hold it."""
        adaptation = for_each(lambda x: x._replace(known=None), state.adaptation)
        return state._replace(adaptation=adaptation, anchor=None)

    def parts_of(state: Chains) -> Any:
        return {
            "chains": learnt(state),
            "anchor": state.anchor,
            "draws": made_by(state),
        }

    if file is not None and file.saved:
        saved, anchor = (
            file.restored("chains", learnt(state)),
            next(iter(file.saved["anchor"]), None),
        )
        both = for_each(lambda a, b: a._replace(known=b.known), saved.adaptation, state.adaptation)
        state = saved._replace(adaptation=both, anchor=anchor)
        enter(file.saved["draws"], 0, file.saved["draws"][0].shape[1])

    def chunks(state: Chains) -> Iterator[tuple[Chains, int, None]]:
        while (done := int(state.iteration[0])) < end:
            stop = first_kept if done < first_kept else end
            state, chunk, count = stepper.advance(state, stop - done)
            if done >= first_kept:
                enter(chunk, done - first_kept, count)
            yield state, count, None

    with Driver(progress, end - int(state.iteration[0]), "step", checkpoint=file) as driver:
        state = driver.run(chunks(state), state, parts_of)
    samples, log_likelihood, accepted, paths, last = made_by(state)
    noise = None if driver.interrupted else stepper.noise_among(samples, state)
    result = PMMHResult(
        samples, log_likelihood, accepted, paths, state, driver.interrupted, noise, last
    )
    if driver.interrupted:
        warn(f"pmmh was interrupted after {accepted.shape[1]} of {n_samples} draws", UserWarning)
    elif faults := faults_of(result, state.current.seeds.shape[1], stepper.remedy):
        warn("pmmh's draws cannot be trusted yet: " + "; ".join(faults))
    return result
