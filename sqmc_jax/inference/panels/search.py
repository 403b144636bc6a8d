"""What differs in the stages of a panel's fit: how it gets near and finishes, and its verdict."""

from typing import Any

import numpy as np

from sqmc_jax.data.by_unit import listed
from sqmc_jax.inference.fitting.newton import FINE, ROUGH
from sqmc_jax.inference.fitting.search import Fit, fit_for
from sqmc_jax.inference.fitting.surface import Search
from sqmc_jax.inference.fitting.verdict import FAILS, NEAR, TOO_NOISY, Slopes, Verdict, verdict_of
from sqmc_jax.inference.panels.climber import PanelClimber
from sqmc_jax.inference.panels.surface import PanelIterated, PanelProblem, PanelSurface

_LOST = 10  # the sd of a run above which differences say too little to climb by
_NEGLIGIBLE = 0.1  # a member's gain that does not count even if there is no Monte Carlo error


class PanelFit(Fit):
    """A panel's fit in progress."""

    _surface, _climber, _iterated = PanelSurface, PanelClimber, PanelIterated

    def _get_near(self, method: str) -> None:
        """Walk only if asked, or if the filters are lost: a round here costs but a few passes."""
        if method == "auto" and max(self.surface.sds_at(self._starts, None)) < _LOST:
            self._method = "newton"
        else:
            super()._get_near("iterated" if method == "auto" else method)

    def _follow_ridge(self) -> None:
        """A leap would move one unit, at the cost of runs of all."""

    def _try_inside(self) -> bool:
        """Its looks along the axes are all that frees a coordinate from a bound."""
        return False

    def _judge(self, slopes: Slopes) -> Search[Verdict]:
        best: Any = self.best
        if best.local is None:  # it was only walked to, so its scales are still unknown
            best = best.moved_to(best.point)
            yield from best.survey(ROUGH)
        is_fresh = best.local and best.effort == FINE and best.has_arrived
        if not is_fresh and (yield from best.survey(FINE)) is None:
            return Verdict.unknown(len(slopes(best.point)), FAILS)
        space, local, left = best.space, best.local, best.left()
        sds = np.append(local.sds, np.linalg.norm(local.sds))
        # A gain that round after round has failed to find is that of a skewed hill.
        far = left > NEAR + sds
        short = far if is_fresh else left > np.maximum(sds, _NEGLIGIBLE)
        failed, fault = ~np.isfinite(local.heights), None

        def units(flags: np.ndarray) -> str:
            return "unit " + listed([space.names[k] for k in np.flatnonzero(flags)])

        if failed.any():
            fault = f"the filter fails for {units(failed)}, which then has no say in the estimate"
        elif local.sd > TOO_NOISY:
            worst = local.sds == local.sds.max()
            fault = (
                f"a run's log-likelihood has a standard deviation of {local.sds.max():.2g} for "
                f"{units(worst)}, so either it is far from the maximum or it needs more particles"
            )
        elif short.any():
            where = "the shared parameters" if short[-1] else units(short[:-1])
            fault = (
                f"the log-likelihood could still rise by about {left[short].sum():.2g}, in {where}"
            )
        unsure = space.gathered(((far[:-1] | failed)[:, None] & space.is_own) | far[-1])
        flags = self._ends, best.flat(), unsure
        return verdict_of(best, fault, slopes(best.point), best.axes(), *flags)


fit_for.register(PanelProblem, lambda problem: PanelFit)
