"""What `fit` and `profile` return, and their tables."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.checks import import_extra, is_concrete
from sqmc_jax._support.compiling import static
from sqmc_jax._support.printing import abridged, outline
from sqmc_jax._support.released import with_released_keyword
from sqmc_jax.data.frames import components, joined
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params


@with_released_keyword("covariance", "_covariance")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class FitResult:
    """The best start's estimate, and the course of every start. It prints as a table.

    Attributes:
        model: The model at the estimate.
        params: Its parameters, the fixed ones included.
        log_likelihood: From new runs there.
        log_likelihood_error: Its Monte Carlo standard error.
        converged: Whether the gain that is left is below the Monte Carlo error of a run. None if
            that was not judged.
        standard_errors: By name, shaped like the fitted parameters. NaN where `on_bound` or `flat`
            names one, and if the estimate is far from a maximum.
        covariance: Their matrix, on their own scale and in the order of `names`. It is built
            when it is asked for, as a large panel's is large.
        names: Of each fitted number, such as "beta[0]".
        on_bound: Those whose estimate is at an end of their range. The others' errors take them
            as known.
        flat: Those that the data do not determine, alone or together.
        aic: Akaike's criterion.
        method: How it got near: "gradient" or "iterated", or "newton" if it took no walk.
        interrupted: Whether Ctrl-C ended the fit early.
        n_particles: The size of the filter at the end. It is raised if a run is too noisy.
        searches: A DataFrame with a row for each start: where it ended, its log-likelihood there,
            and why it `stopped`.
        trace: The fitted parameters by name, of shape (starts, steps, ...). A start that ended
            early repeats its last values.
        objective: The estimated log-likelihood plus log-prior, of shape (starts, steps).
        best_start: Which start ended highest.
        n_skipped: By start, the steps that were of no use as something was not finite.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> fitted = sq.fit(key, model, flow, 64, bounds={"noise_variance": (0, None)})
        >>> fitted.converged, fitted.names
        (True, ['noise_variance'])
    """

    model: Model
    log_likelihood: Array
    trace: dict[str, Array]
    objective: Array
    best_start: Array
    n_skipped: Array
    # Pickles of format 1 have none of these.
    log_likelihood_error: Array | None = None
    _covariance: Any = None  # a `Covariance`, or the matrix itself
    converged: bool | None = static(None)
    on_bound: tuple[str, ...] = static(())
    flat: tuple[str, ...] = static(())
    method: str = static("gradient")
    interrupted: bool = static(False)
    _n_free: int | None = static(None)
    # Nor have those of format 2 these.
    n_particles: int | None = static(None)
    _ends: Any = None  # the parameters at which each start ended, and the log-likelihoods there
    _stops: tuple[str, ...] | None = static(None)
    _inside: Any = None  # the estimate, with what is on a bound where the likelihood begins to fall

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "covariance" in state:  # formats 2 and 3
            state["_covariance"] = state.pop("covariance")
        vars(self).update(state)

    @property
    def covariance(self) -> np.ndarray | None:
        return None if self._covariance is None else np.asarray(self._covariance)

    @property
    def params(self) -> PyTree:
        return self.model.params

    @property
    def _fitted(self) -> dict[str, Any]:
        return {name: named_params(self.model)[name] for name in self.trace}

    @property
    def names(self) -> list[str]:
        return list(components(self.trace, self.objective.ndim))

    @property
    def aic(self) -> Array:
        return 2 * (self._n_free or len(self.names)) - 2 * self.log_likelihood

    @property
    def searches(self) -> DataFrame:
        if self.objective.ndim != 2:
            raise ValueError("searches needs the result of one fit, not a batch of them")
        last = jax.tree.map(lambda x: x[:, -1], (self.trace, self.objective))
        ends, values = self._ends or last
        own = {"log_likelihood": np.asarray(values), "stopped": self._stops or "took its steps"}
        columns = joined(own.items(), components(ends, 1).items())
        return import_extra("pandas", "plots").DataFrame(columns).rename_axis("start")

    def _errors(self) -> np.ndarray:
        if self._covariance is None:
            return np.full(len(self.names), np.nan)
        return np.sqrt(self._covariance.diagonal())

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        leaves, structure = jax.tree.flatten(self.trace)
        shapes = [leaf.shape[self.objective.ndim :] for leaf in leaves]
        parts = np.split(self._errors(), np.cumsum([np.prod(s, dtype=int) for s in shapes])[:-1])
        errors = [x.reshape(shape)[()] for x, shape in zip(parts, shapes, strict=True)]
        return jax.tree.unflatten(structure, errors)

    def _columns(self) -> dict[str, Any]:
        notes = dict.fromkeys(self.flat, "not identified")
        notes |= dict.fromkeys(self.on_bound, "on a bound")
        return {
            "estimate": [float(value) for value in components(self._fitted).values()],
            "standard_error": self._errors(),
            "note": [notes.get(name, "") for name in self.names],
        }

    def to_frame(self) -> DataFrame:
        """A DataFrame with the estimate, its standard error and a note for each of `names`."""
        if self.objective.ndim != 2:
            raise ValueError("to_frame needs the result of one fit, not a batch of them")
        return import_extra("pandas", "plots").DataFrame(self._columns(), self.names)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.objective) != 2:
            return "FitResult(...)"
        width = max(map(len, self.names))
        lines = [f"{'':{width}}{'estimate':>14}{'std. error':>16}"]
        for name, value, error, note in zip(self.names, *self._columns().values(), strict=True):
            shown = note or ("unknown" if np.isnan(error) else f"{error:.4g}")
            lines.append(f"{name:{width}}{value:14.6g}{shown:>16}")
        lines[1:] = abridged(lines[1:], "`to_frame()`")
        error = "" if self.log_likelihood_error is None else f" ± {self.log_likelihood_error:.2g}"
        state = {True: "converged", False: "NOT converged", None: "convergence not judged"}
        reached = f"log-likelihood {self.log_likelihood:.3f}{error}"
        lines.append(f"{reached}, AIC {self.aic:.2f}; {state[self.converged]}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """The highest log-likelihood at each value of one parameter.

    Attributes:
        name: The parameter.
        values: Its values.
        log_likelihood: The profile at each, plus the log-prior if there is one.
        log_likelihood_error: The Monte Carlo standard error of each.
        params: By name, the fitted parameters at each, with the values on the first axis.
        interval: `(low, high)`. An end that the data do not limit is that of the parameter's range,
            and one that lies beyond the given `values` is NaN.
        level: Its confidence level.
        cutoff: The value of the profile at its ends.
        fit: The fit with no parameter held. It moves to any higher maximum that is found.
        interrupted: Whether Ctrl-C ended it early. An end that it had not come to is NaN.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> bounds = {"noise_variance": (0, None)}
        >>> found = sq.profile(key, model, flow, 64, "noise_variance", bounds=bounds)
        >>> low, high = found.interval
        >>> bool(10_000 < low < 15_099 < high < 25_000)
        True

    References:
        Ionides, Bretó, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
        dynamic systems.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    params: dict[str, PyTree]
    interval: tuple[float, float]
    level: float
    cutoff: float
    fit: FitResult
    interrupted: bool = False

    def to_frame(self) -> DataFrame:
        """Return a DataFrame with a row for each value."""
        columns = {name: getattr(self, name) for name in ("log_likelihood", "log_likelihood_error")}
        pandas = import_extra("pandas", "plots")
        return pandas.DataFrame(
            joined(components(self.params, 1).items(), columns.items())
        ).set_index(self.name)

    def __repr__(self) -> str:
        return outline(self)
