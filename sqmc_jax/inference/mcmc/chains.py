"""A batch of PMMH chains on the devices, taken forward a chunk of steps at a time."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import matmul
from sqmc_jax._support.printing import outline
from sqmc_jax.data.padding import resized
from sqmc_jax.filtering.batches import Cost, Runner, steps_per_chunk
from sqmc_jax.filtering.health import remedy_for
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.inference.mcmc.adaptation import ADAPTATION, Adaptation, for_each, is_probe
from sqmc_jax.inference.mcmc.kernel import START_TRIES, PMMHKernel, PMMHState, series_kernel
from sqmc_jax.inference.target.evaluation import to_free_scale, values_of


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    """What the warm-up does beyond adapting a random walk.

    Attributes:
        least_warmup: The steps that independence proposals need to be learnt,
        most_free: and the most components that they serve.
        refits: The shares of warm-up after which a policy is fitted anew.
        noisy: The sd of an estimate above which a policy that was given is compared with a new one.
        reach: That of the axes along which a policy follows, in sds of the posterior.
        most_variance: What one position may add, as policies are compared.
        n_pairs: Of estimates for each chain, to measure their noise.
    """

    least_warmup: int = 200
    most_free: int = 8
    refits: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2, 3 / 4)
    noisy: float = 0.5
    reach: float = 1.5
    most_variance: int = 25
    n_pairs: int = 8


CHAINS = ChainSettings()


class Chains(NamedTuple):
    """All that a run needs to go on. Each field has the chains on its first axis.

    Attributes:
        current: Each chain's `PMMHState`.
        adaptation: What warm-up has learnt.
        iteration: The steps taken, warm-up included.
        n_warmup: The length of warm-up.
        fingerprint: A checksum of what the kept estimates depend on.
        anchor: The position at which a twisted model's policy was fitted, unless it is the user's.
            Further rows are the axes along which it follows the parameters.
        last: A hidden state at the end of the data, from each chain's accepted run.
    """

    current: PMMHState
    adaptation: Adaptation
    iteration: Any
    n_warmup: Any
    fingerprint: Any
    anchor: Any = None
    last: Any = None  # which formats 1 and 2 lack

    def __repr__(self) -> str:
        return outline(self)


class Programs(NamedTuple):
    """What runs a batch of chains.

    Attributes:
        advance: `(kernel, count, seeds, chains)`: takes so many steps, and returns the draws too.
        runner: Makes a `Runner` of the same size for another function.
    """

    advance: Callable[..., tuple[Chains, Any]]
    runner: Callable[[Callable[..., Any]], Runner]


class Scheme(NamedTuple):
    """How the chains of one kind of data are run.

    Attributes:
        kernel: Builds the kernel, from the arguments of `pmmh_kernel`.
        adapt: From the kernel, a position and any root of the posterior's covariance to a chain's
            first adaptation and proposal.
        start: Makes a first estimate for each chain. It takes the `Programs`, the kernel, and by
            chain a seed, a position, a proposal and an adaptation. It returns their states, and a
            last hidden state for each.
        iterate: Takes one step, learns from it in warm-up, and tells whether it was accepted.
        finish: Completes a result, given the user's data.
    """

    kernel: Callable[..., PMMHKernel[Any]]
    adapt: Callable[..., tuple[Any, Any]]
    start: Callable[..., tuple[Any, Any]]
    iterate: Callable[..., tuple[Chains, Array]]
    finish: Callable[..., Any]


def _to_end(kernel: PMMHKernel) -> PMMHKernel:
    """Return a kernel whose states have `(path, last)` for their path."""
    return dataclasses.replace(kernel, _keeps=("path", "last"))


def _adapt(kernel: PMMHKernel, position: Array, root: Array | None) -> tuple[Any, Any]:
    adaptation = Adaptation.start(position)
    adaptation = adaptation if root is None else adaptation.knowing(matmul(root, root.T))
    return adaptation, adaptation.proposal()


@compiled(0)
def _adapted(adapt: Any, kernel: PMMHKernel, positions: Array, root: Any) -> Any:
    return jax.vmap(lambda position: adapt(kernel, position, root))(positions)


@compiled()
def _kept_by(kernel: PMMHKernel, position: Array, seeds: Array) -> Any:
    return _to_end(kernel)._estimate(as_threefry(seeds[0]), position, seeds, position).path


def _start(
    programs: Programs,
    kernel: PMMHKernel,
    seeds: Any,
    positions: Any,
    proposal: Any,
    adaptation: Any,
) -> tuple[PMMHState, Any]:
    """Take steps of no length from an estimate of zero, so that one program serves all steps."""
    count, randoms = len(seeds), map(np.random.default_rng, np.asarray(seeds).tolist())
    blocks = np.array(
        [x.integers(2**32, size=(kernel._n_blocks, 2), dtype=np.uint32) for x in randoms]
    )
    like = jax.eval_shape(_kept_by, kernel, positions[0], blocks[0])
    path, last = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), like)
    fields = values_of(kernel._space, positions), positions, np.full(count, -np.inf), blocks
    found = PMMHState._make([*fields, 0 * proposal, path]), last
    for attempt in range(START_TRIES):
        before = np.full(count, -1 - attempt, np.int32)  # the steps that come before the first
        chains = Chains(found[0], adaptation, before, before, blocks[:, 0, 0], None, found[1])
        moved, has_one = (
            programs.advance(kernel, 1, seeds, chains)[0],
            found[0].log_likelihood > -np.inf,
        )
        if attempt:
            found = jax.tree.map(
                lambda a, b, c=has_one: np.where(c, a.T, b.T).T, found, (moved.current, moved.last)
            )
        else:
            found = moved.current, moved.last
        if np.all(found[0].log_likelihood > -np.inf):
            break
    return found[0]._replace(proposal=proposal), found[1]


def _proposes_independently(kernel: PMMHKernel) -> bool:
    """Tell whether independence proposals pay: they need little noise and few dimensions."""
    return kernel._likelihood.looks_ahead and kernel._space.size <= CHAINS.most_free


def _iterate(kernel: PMMHKernel, key: Array, chain: Chains) -> tuple[Chains, Array]:
    state, adaptation, iteration = chain[:3]
    warming = iteration < chain.n_warmup
    proposal = jnp.where(warming & is_probe(iteration), 0, state.proposal)
    independence = None
    if _proposes_independently(kernel):
        taken = ~warming & (chain.n_warmup >= CHAINS.least_warmup) & (iteration % 3 > 0)
        own_key = jax.random.fold_in(key, 2**20)
        independence = adaptation.independence(own_key, state.position, taken)
    given = state._replace(proposal=proposal, path=(state.path, chain.last))
    moved, info = _to_end(kernel)._step(key, given, independence)
    learnt = adaptation.update(iteration, moved.position, info.acceptance_probability)
    factor = learnt.proposal()
    choose = partial(jnp.where, warming & jnp.all(jnp.isfinite(factor)))
    adaptation, proposal = jax.tree.map(choose, (learnt, factor), (adaptation, state.proposal))
    current, last = moved._replace(proposal=proposal, path=moved.path[0]), moved.path[1]
    return chain._replace(current=current, adaptation=adaptation, last=last), info.accepted


SERIES = Scheme(series_kernel, _adapt, _start, _iterate, lambda result, data: result)


def _next(iterate: Any, kernel: PMMHKernel, seed: Array, chain: Chains) -> tuple[Chains, Any]:
    key = jax.random.fold_in(as_threefry(seed), chain.iteration + 1)
    chain, accepted = iterate(kernel, key, chain)
    return chain._replace(iteration=chain.iteration + 1), _draw(chain, accepted)


def _draw(chain: Chains, accepted: Any) -> tuple[Any, ...]:
    state = chain.current
    return state.params, state.log_likelihood, accepted, state.path, chain.last


def blank_draws(chains: Chains, length: int) -> Any:
    """Make room for so many draws of each chain."""
    draw = _draw(chains, chains.iteration < 0)
    return jax.tree.map(lambda x: np.zeros((len(x), length, *x.shape[1:]), x.dtype), draw)


def _advance(
    iterate: Any, size: int, shared: tuple[PMMHKernel, Array], seed: Array, chain: Chains
) -> Any:
    """Take up to `size` steps. The count is traced, so every chunk runs the same program."""
    kernel, count = shared

    def step(i: Array, carry: tuple[Chains, Any]) -> tuple[Chains, Any]:
        chain, draw = _next(iterate, kernel, seed, carry[0])
        return chain, jax.tree.map(lambda draws, new: draws.at[i].set(new), carry[1], draw)

    draw = _draw(chain, chain.iteration < 0)
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), draw)
    return lax.fori_loop(0, count, step, (chain, blank))


def centre(positions: Any) -> np.ndarray:
    """Return, for each chain, the median of all their positions."""
    positions = np.asarray(positions)
    return np.broadcast_to(np.median(positions, axis=0), positions.shape)


class Stepper:
    """Takes the chains through a chunk of at `most` so many steps.

    A policy may be fitted anew during warm-up. After it, it must not, or they would be inexact.
    """

    def __init__(
        self, scheme: Scheme, kernel: PMMHKernel, seeds: Array, devices: tuple[Any, ...], most: int
    ) -> None:
        self._n_steps = len(kernel._likelihood.data)
        self._given = kernel = dataclasses.replace(kernel, _likelihood=kernel._likelihood.padded())
        likelihood, self._scheme, self._seeds = kernel._likelihood, scheme, np.asarray(seeds)
        work = likelihood.n_particles * len(likelihood.data) * len(seeds) // len(devices)
        self._size = steps_per_chunk(work, most)
        runner = partial(
            Runner, devices=devices, cost=Cost(likelihood.n_particles), count=len(seeds)
        )
        self._runner = runner(partial(_advance, scheme.iterate, self._size))
        self._programs = Programs(self._advance, runner)
        self._anchor, self._kernel = np.nan, kernel

    def _advance(
        self, kernel: PMMHKernel, count: int, seeds: Any, chains: Chains
    ) -> tuple[Chains, Any]:
        """Any path of the states is padded as the data is, on its way through the program."""

        def with_path(chains: Chains, n_steps: int) -> Chains:
            return chains._replace(
                current=chains.current._replace(path=resized(chains.current.path, n_steps, 1))
            )

        given = with_path(chains._replace(anchor=None), len(kernel._likelihood.data))
        moved, (*draws, paths, last) = self._runner((kernel, np.int32(count)), seeds, given)
        moved = with_path(moved._replace(anchor=chains.anchor), self._n_steps)
        return moved, (*draws, resized(paths, self._n_steps, 2), last)

    @property
    def remedy(self) -> str:
        """What would make the estimates less noisy."""
        likelihood = self._given._likelihood
        warm_up = ", and a warm-up in which its policy can follow the chains"
        return remedy_for(likelihood.model) + warm_up * likelihood.looks_ahead

    def _kernel_at(self, anchor: Any) -> PMMHKernel:
        if self._given._likelihood.looks_ahead and not np.array_equal(anchor, self._anchor):
            self._kernel, self._anchor = (
                self._given._anchored(None if anchor is None else anchor[0]),
                anchor,
            )
        return self._kernel

    def adapt(self, positions: Any, covariance: np.ndarray | None) -> tuple[Any, Any]:
        """Return each chain's first adaptation and proposal, given any covariance from a fit."""
        root = None if covariance is None else np.linalg.cholesky(covariance)
        return jax.device_get(_adapted(self._scheme.adapt, self._given, positions, root))

    def start(self, positions: Any, proposal: Any, adaptation: Any, anchor: Any) -> tuple[Any, Any]:
        """Make a first estimate at each position. Return also the last states of those runs."""
        given = self._seeds, positions, proposal, adaptation
        current, last = self._scheme.start(self._programs, self._kernel_at(anchor), *given)
        self._given._check_start(current)
        return current, last

    def restart(self, chains: Chains, anchor: Any) -> tuple[Any, Any]:
        """Do so where some chains stand."""
        return self.start(
            chains.current.position, chains.current.proposal, chains.adaptation, anchor
        )

    def _variances(self, chains: Chains, positions: np.ndarray, anchor: Any) -> np.ndarray:
        """Return an estimate's variance at positions, as (chains, some, size), by two runs each."""
        start = partial(self._scheme.start, self._programs, self._kernel_at(anchor))
        random = np.random.default_rng([*self._seeds[0].tolist(), int(chains.iteration[0])])
        seeds = random.integers(
            2**32, size=(positions.shape[1], 2, len(positions), 2), dtype=np.uint32
        )
        rest = chains.current.proposal, chains.adaptation
        runs = [
            [start(own, positions[:, k], *rest)[0].log_likelihood for own in pair]
            for k, pair in enumerate(seeds)
        ]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.var(np.array(runs, float), axis=1, ddof=1), nan=np.inf)

    def noise_among(self, samples: Any, chains: Chains) -> float:
        """Measure the estimate's sd at some of the draws."""
        n_draws = jax.tree.leaves(samples)[0].shape[1]
        index = np.linspace(0, n_draws - 1, CHAINS.n_pairs).astype(int)
        some, front = jax.tree.map(lambda x: x[:, index], samples), (len(self._seeds), len(index))
        positions = to_free_scale(self._given._space, some, front)
        return float(np.sqrt(self._variances(chains, positions, chains.anchor).mean()))

    def _refitted(self, chains: Chains, done: int) -> Chains:
        """Fit the policy where the chains are, unless the user's own serves there.

        It follows the parameters if that helps, a little beyond where the chains have been.
        """
        anchor, axes = (
            centre(chains.adaptation.mean),
            CHAINS.reach * self._given._axes(chains.adaptation),
        )
        normals = np.random.default_rng(done).normal(size=(len(anchor), CHAINS.n_pairs, len(axes)))

        def noise_of(anchor: Any) -> float:
            variances = self._variances(chains, origin + normals @ axes, anchor)
            return np.sqrt(np.minimum(variances, CHAINS.most_variance).mean())

        origin = anchor[0]
        given = np.inf if chains.anchor is not None else noise_of(None)
        if given < CHAINS.noisy:
            return chains
        if (noise := noise_of(anchor)) > CHAINS.noisy / 2:
            following = np.repeat(np.vstack([origin, axes])[None], len(anchor), axis=0)
            if (other := noise_of(following)) < noise:
                anchor, noise = following, other
        if given < 2 * noise:
            return chains
        current, last = self.restart(chains, anchor)
        return chains._replace(current=current, anchor=anchor, last=last)

    def advance(self, chains: Chains, most: int) -> tuple[Chains, Any, int]:
        """Take at most so many steps; give the chains, their draws and the count."""
        done, count = int(chains.iteration[0]), min(most, self._size)
        if done < chains.n_warmup[0]:
            count = min(count, ADAPTATION.sharing_period - done % ADAPTATION.sharing_period)
            if done % ADAPTATION.sharing_period == 0:
                chains = chains._replace(adaptation=for_each(Adaptation.shared, chains.adaptation))
        learnt = partial(Adaptation.after, n_steps=min(done, max(int(chains.n_warmup[0]) - 1, 0)))
        chains = chains._replace(adaptation=for_each(learnt, chains.adaptation))
        if self._given._likelihood.looks_ahead:
            refits = [int(share * chains.n_warmup[0]) for share in CHAINS.refits]
            if done in refits and done:
                chains = self._refitted(chains, done)
            count = min([count, *(at - done for at in refits if at > done)])
        if done == chains.n_warmup[0] and _proposes_independently(self._given):
            chains = chains._replace(adaptation=chains.adaptation.pooled())
        return *self._advance(self._kernel_at(chains.anchor), count, self._seeds, chains), count
