"""What `backtest` returns."""

import dataclasses
from typing import Any

import numpy as np

from sqmc_jax._support.aliases import DataFrame
from sqmc_jax._support.checks import import_extra
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.named import Names
from sqmc_jax.forecasting.scores import as_table

COVERAGES = 50, 90  # percent


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts from rolling origins, each judged against what came next.

    It prints the mean scores and the intervals' coverage, by horizon.

    Attributes:
        origins: The rows that each origin has seen.
        horizons: The steps ahead.
        log_score: The log of the predictive density, as (origins, horizons, series). Higher is
            better. It is NaN where the observation is missing, or lies beyond the data.
        crps: The continuous ranked probability score, likewise. Lower is better.
        pit: The predictive CDF at the observation, randomised for counts, likewise.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> found = sq.backtest(key, model, flow, 256, horizons=(1, 5), start=20)
        >>> found.to_frame().columns[:6].tolist()
        ['origin', 'horizon', 'target', 'log_score', 'crps', 'pit']

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
    """

    origins: np.ndarray
    horizons: tuple[int, ...]
    log_score: np.ndarray
    crps: np.ndarray
    pit: np.ndarray
    _laws: dict[str, np.ndarray]  # the observation, and the centre and intervals of its forecast
    _y: np.ndarray
    _labels: Any  # of all the rows
    _columns: Names | None

    def to_frame(self, data: DataLike | None = None) -> DataFrame:
        """Return a DataFrame with a row for each `origin` and `horizon`, and each `series`.

        `origin` is the date of the last row that was seen, or else the number of rows, and `target`
        that of the row forecast. The other columns are `log_score`, `crps`, `pit`, `observed`,
        `mean`, `median`, `lower_50`, `upper_50`, `lower_90` and `upper_90`.

        Args:
            data: It is not needed, as a backtest keeps its own dates.
        """
        rows = np.add.outer(self.origins - 1, self.horizons)[..., None]
        rows = np.broadcast_to(rows, self.pit.shape)
        scores = {"log_score": self.log_score, "crps": self.crps, "pit": self.pit}
        axes = {"origin": self._labels[self.origins - 1], "horizon": self.horizons}
        frame = as_table({"target": rows} | scores | self._laws, axes, self._columns).reset_index()
        frame = frame[frame["target"] < len(self._y)].reset_index(drop=True)
        return frame.assign(target=self._labels[frame["target"].to_numpy()])

    def summary(self) -> DataFrame:
        """Return the printed table: by horizon, the forecasts judged, mean scores and coverage.

        Coverage is the share of the PITs in the central interval, so it is fair to counts too.
        """
        frame = self.to_frame().dropna(subset="observed")
        inside = {
            f"coverage_{x}": (abs(frame["pit"] - 0.5) <= x / 200).where(frame["pit"].notna())
            for x in COVERAGES
        }
        frame = frame.assign(**{name: x.astype(float) for name, x in inside.items()})
        groups = frame.groupby([x for x in ("series", "horizon") if x in frame])
        means = groups[["log_score", "crps", *inside]].agg(lambda x: x.mean(skipna=False))
        return import_extra("pandas", "plots").concat([groups.size().rename("n"), means], axis=1)

    def __repr__(self) -> str:
        table = self.summary().reset_index().to_string(index=False, float_format="{:.4g}".format)
        return f"Backtest of {len(self.origins):,} origins\n{table}"
