"""A whole analysis in a new process on one core: the CPU seconds of each stage, as JSON.

Its arguments are the analysis, and the folder of another version of the package or null.
"""

import json
import sys
import time
import warnings

NAME, OTHER = json.loads(sys.argv[1])
sys.path[:0] = [OTHER] * bool(OTHER)

import jax  # noqa: E402
from jax_jobs import pin_to_one_core  # noqa: E402

pin_to_one_core()

import daily  # noqa: E402
from school import IN_BED, SCHOOL  # noqa: E402

import sqmc_jax as sq  # noqa: E402

KEY, N, SECONDS = jax.random.key(0), 1024, {}
warnings.simplefilter("ignore")  # the chains are too short to be trusted


def timed(name, call):
    began = time.process_time()
    found = jax.block_until_ready(call())
    SECONDS[name] = time.process_time() - began
    return found


def school():
    state = timed("the school: `sqmc`", lambda: sq.sqmc(KEY, SCHOOL, IN_BED, N)).state
    twisted = timed("then `twisted`", lambda: sq.twisted(SCHOOL, IN_BED))

    def the_rest():
        return (
            sq.simulate(KEY, SCHOOL, len(IN_BED)),
            sq.residuals(KEY, SCHOOL, IN_BED, N),
            sq.forecast(KEY, SCHOOL, 7, state=state),
            sq.smooth(KEY, SCHOOL, IN_BED, N),
            sq.sqmc(KEY, twisted, IN_BED, N),
        )

    timed("then `simulate`, `residuals`, `forecast`, `smooth` and a twisted run", the_rest)


def counts():
    def morning(n_days):
        data, options = daily.data(n_days), {"prior": daily.PRIOR, "progress": False}
        fitted = sq.fit(KEY, daily.MODEL, data, 256, **options)
        options |= {"n_warmup": 100, "n_samples": 100, "starts": fitted}
        sq.pmmh(KEY, sq.twisted(fitted.model), data, 32, **options)
        return sq.residuals(KEY, fitted.model, data, 256)

    jax.block_until_ready(sq.sqmc(KEY, daily.MODEL, daily.data(70), 256))
    timed("daily counts: a fit, 200 steps of twisted PMMH, residuals", lambda: morning(70))
    timed("the same with a day more", lambda: morning(71))


{"school": school, "counts": counts}[NAME]()
print(json.dumps(SECONDS))
