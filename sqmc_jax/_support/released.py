"""The module paths of earlier releases, which users' programs and pickles still name.

When a module or a name moves, add its new home here.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any, TypeVar

# From a released module to those that now hold its names.
MOVED = {
    "_support.overloads": [],
    "batching": ["_tracing.batching"],
    "checks": ["_support.checks"],
    "cloud": ["filtering.cloud", "kernels.gather", "_support.numerics"],
    "conversion": ["data.conversion", "data.dates"],
    "data": ["data.series", "data.steps", "data.clock"],
    "data.series": ["data.padding"],
    "devices": ["_support.devices", "_support.driver"],
    "diffusion": ["forms.diffusion"],
    **{
        f"dist.count_{name}": ["kernels.counts"]
        for name in ("expansions", "family", "quantiles", "search", "sums", "walk")
    },
    "dist.expansions": ["kernels.expansions"],
    "dist.gamma_quantiles": ["kernels.gamma"],
    "dist.normal_quantile": ["kernels.normal", "dist.truncation"],
    "dist.tails": ["kernels.tails"],
    "feynman_kac": ["forms.feynman_kac"],
    "filtering": [
        "filters.functions",
        "filters.likelihood",
        "filters.wrappers",
        "filtering.record",
        "filtering.running",
    ],
    "filtering.cloud": ["kernels.gather"],
    "filtering.filters": [
        "filters.functions",
        "filters.likelihood",
        "filters.wrappers",
        "filtering.running",
    ],
    "filtering.lanes": ["filtering.batches"],
    "filtering.settings": ["filtering.scan"],
    "forms.flows": ["forms.individuals", "forms.compartments"],
    "forms.heads": ["forms.individuals"],
    "forms.observation": ["dist.support"],
    "forms.substeps": ["forms.crossing"],
    "inference.adaptation": ["inference.mcmc.adaptation"],
    "inference.chains": ["inference.mcmc.chains"],
    "inference.fitting": ["inference.fitting.estimate", "inference.fitting.result"],
    **{
        f"inference.fitting.{old}": [f"inference.optimiser.{new}"]
        for old, new in {
            "edges": "plateaus",
            "excursions": "restarts",
            "newton": "optimiser",
            "noise": "objective",
            "quadratic": "quadratic",
            "verdict": "verdict",
        }.items()
    },
    "inference.fitting.profiles": ["inference.fitting.result", "inference.fitting.profiler"],
    "inference.fitting.surface": ["inference.fitting.objective"],
    "inference.kernel": [
        "inference.mcmc.kernel",
        "inference.mcmc.sampler",
        "inference.likelihoods.series",
    ],
    "inference.mcmc.kernel": ["inference.mcmc.sampler"],
    "inference.mcmc.result": ["inference.draws"],
    "inference.panels": [],
    **{f"inference.panels.{x}": [] for x in ("arrow", "climber", "edges", "search", "surface")},
    "inference.panels.chains": ["inference.mcmc.panel_chains"],
    "inference.panels.kernel": ["inference.mcmc.panel_kernel"],
    "inference.panels.target": ["inference.likelihoods.panel", "inference.target.panel_parameters"],
    "inference.parameters": ["inference.target.parameters", "inference.target.supports"],
    "inference.pmmh": ["inference.mcmc.sampler", "inference.mcmc.result"],
    "inference.sequential.population": ["inference.sequential.moves"],
    "inference.supports": ["inference.target.supports"],
    "inference.target.identity": ["inference.identity"],
    "inference.target.likelihood": ["inference.likelihoods.series"],
    "inference.target.prefix": ["inference.likelihoods.prefix"],
    "inference.tuning": ["inference.mcmc.tuning"],
    "jumps": ["_tracing.jumps", "_tracing.dependence"],
    "numerics": ["_support.numerics"],
    "observation": ["forms.observation"],
    "observed_diffusion": ["forms.observed_diffusion"],
    "panels.each": ["panels.dataset"],
    "preflight": ["filtering.preflight", "filtering.screening"],
    "proposals.guard": ["proposals.policy"],
    "randomness": ["filtering.randomness"],
    "resampling": [],
    "resampling.buckets": [],
    "resampling.cpu": ["kernels.gather", "kernels.blocks", "_support.numerics"],
    "resampling.inversion": ["kernels.inversion", "kernels.blocks"],
    "resampling.ordering": ["kernels.ordering"],
    "resampling.pairs": [],
    "resampling.schemes": ["kernels.resampling"],
    "results": ["_support.weighted"],
    "score": ["filtering.score", "filtering.move"],
    "simulation": ["forecasting.forecaster", "forecasting.result"],
    "smoothing": ["smoothing.smoother", "smoothing.paths"],
    "smoothing.smoother": ["smoothing.result"],
    "state_space": ["forms.state_space", "proposals.automatic"],
    "studies.path_plots": ["studies.drawn_plots"],
}
# By today's module, the released names of what it holds under new ones.
RENAMED = {
    "_support.devices": {"spread": "shard"},
    "filters.wrappers": {"check_filter": "as_filter"},
    "filtering.record": {"Recorder": "Recording"},
    "filtering.scan": {"Filter": "Scan"},
    "filtering.score": {"Kernel": "Mutation"},
    "forecasting.starts": {"Posterior": "Draws"},
    "forms.compartments": {"_Flows": "Frozen"},
    "forms.state_space": {"_Kernel": "_Move"},
    "inference.likelihoods.series": {"Likelihood": "SeriesLikelihood"},
    "inference.mcmc.adaptation": {"Leap": "Independence"},
    "proposals.guard": {"find_policy": "fit_policy"},
    "proposals.regulator": {"Fit": "Surrogate"},
}


def _forward(module: ModuleType, homes: list[ModuleType]) -> None:
    """Let a module answer for the names that it does not have, from their new homes."""

    def names() -> list[str]:
        return sorted({name for source in (module, *homes) for name in vars(source)})

    def find(name: str) -> Any:
        if name == "__all__":
            return [name for name in names() if not name.startswith("_")]
        for home in homes:
            if name in vars(home) and not name.startswith("__"):
                return vars(home)[name]
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module).update(__getattr__=find, __dir__=names)


def keep_released_paths(package: str) -> None:
    """Make every path in `MOVED` importable. Call it once the package is imported."""
    for home, names in RENAMED.items():
        members = vars(importlib.import_module(f"{package}.{home}"))
        members.update({old: members[new] for old, new in names.items()})
    for old, new in MOVED.items():
        path = f"{package}.{old}"
        homes = [importlib.import_module(f"{package}.{name}") for name in new]
        if path not in sys.modules:
            sys.modules[path] = module_from_spec(ModuleSpec(path, None))
            parent, _, name = path.rpartition(".")
            setattr(sys.modules[parent], name, sys.modules[path])
        _forward(sys.modules[path], homes)


Class = TypeVar("Class", bound=type)


def with_released_keyword(old: str, new: str) -> Callable[[Class], Class]:
    """Let a dataclass, and so `dataclasses.replace`, take a field under its released name too."""

    def decorate(cls: Any) -> Any:
        init = cls.__init__

        @functools.wraps(init)
        def accepting(self: Any, *args: Any, **fields: Any) -> None:
            if old in fields:
                fields[new] = fields.pop(old)
            init(self, *args, **fields)

        cls.__init__ = accepting
        return cls

    return decorate
