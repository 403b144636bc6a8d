"""Sequential quasi-Monte Carlo in JAX."""

from sqmc_jax import datasets, dist, models, qmc
from sqmc_jax._support import released as _released
from sqmc_jax.data.by_unit import ByUnit
from sqmc_jax.data.covariates import Covariates
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import Step
from sqmc_jax.diagnostics import Residuals, residuals
from sqmc_jax.filtering.recorder import Recorder
from sqmc_jax.filters.filter import Filter
from sqmc_jax.filters.functions import smc, sqmc
from sqmc_jax.filters.likelihood import log_likelihood
from sqmc_jax.forecasting.forecaster import forecast
from sqmc_jax.forecasting.result import Forecast
from sqmc_jax.forms.compartments import CompartmentModel
from sqmc_jax.forms.conditionally_linear import ConditionallyLinearModel
from sqmc_jax.forms.diffusion import DiffusionModel
from sqmc_jax.forms.events import Event
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.forms.flows import Flow
from sqmc_jax.forms.observed_diffusion import ObservedDiffusion
from sqmc_jax.forms.process import ProcessModel
from sqmc_jax.forms.state_space import StateSpaceModel, auxiliary, bootstrap
from sqmc_jax.inference.fitting.estimate import fit
from sqmc_jax.inference.fitting.profiles import profile
from sqmc_jax.inference.fitting.result import FitResult, Profile
from sqmc_jax.inference.mcmc.result import PMMHResult
from sqmc_jax.inference.mcmc.sampler import pmmh, pmmh_kernel
from sqmc_jax.inference.mcmc.tuning import ParticleChoice, choose_n_particles
from sqmc_jax.inference.posterior.result import Posterior
from sqmc_jax.inference.posterior.sampler import posterior
from sqmc_jax.inference.sequential.sampler import SMC2Result, smc2
from sqmc_jax.inference.tempering import TemperingResult, temper
from sqmc_jax.kalman import KalmanResult, kalman_filter, kalman_smoother
from sqmc_jax.kernels.report import show_config
from sqmc_jax.panels.results import PanelResult
from sqmc_jax.proposals.automatic import guided, twisted
from sqmc_jax.results import FilterResult, FilterState, History
from sqmc_jax.simulation import simulate
from sqmc_jax.smoothing.conditional import conditional_smc
from sqmc_jax.smoothing.result import SmoothingResult
from sqmc_jax.smoothing.smoother import smooth
from sqmc_jax.storage.files import load, save
from sqmc_jax.studies import plots
from sqmc_jax.studies.backtest import backtest
from sqmc_jax.studies.backtest_result import Backtest
from sqmc_jax.studies.compare import Comparison, compare
from sqmc_jax.studies.replicate import replicate

_released.keep_released_paths(__name__)

__version__ = "0.4.0"

__all__ = [
    "Backtest",
    "ByUnit",
    "Comparison",
    "CompartmentModel",
    "ConditionallyLinearModel",
    "Covariates",
    "Data",
    "DiffusionModel",
    "Event",
    "FeynmanKac",
    "Filter",
    "FilterResult",
    "FilterState",
    "FitResult",
    "Flow",
    "Forecast",
    "History",
    "KalmanResult",
    "ObservedDiffusion",
    "PMMHResult",
    "Panel",
    "PanelResult",
    "ParticleChoice",
    "Posterior",
    "ProcessModel",
    "Profile",
    "Recorder",
    "Residuals",
    "SMC2Result",
    "SmoothingResult",
    "StateSpaceModel",
    "Step",
    "TemperingResult",
    "auxiliary",
    "backtest",
    "bootstrap",
    "choose_n_particles",
    "compare",
    "conditional_smc",
    "datasets",
    "dist",
    "fit",
    "forecast",
    "guided",
    "kalman_filter",
    "kalman_smoother",
    "load",
    "log_likelihood",
    "models",
    "plots",
    "pmmh",
    "pmmh_kernel",
    "posterior",
    "profile",
    "qmc",
    "replicate",
    "residuals",
    "save",
    "show_config",
    "simulate",
    "smc",
    "smc2",
    "smooth",
    "sqmc",
    "temper",
    "twisted",
]
