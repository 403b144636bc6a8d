"""Influenza at a boarding school, near its maximum likelihood."""

import sqmc_jax as sq

# Boys in bed, by day, in an influenza outbreak at a boarding school (BMJ, 4 March 1978).
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SCHOOL = sq.CompartmentModel(
    params={"contact": 2.87, "onset": 0.97, "recovery": 0.48, "seen": 0.99},
    initial=lambda p, step: {"S": 762, "I": 1, "B": 0},
    flows={
        "infection": sq.Flow("S", "I", lambda p, x, step: p["contact"] * x["I"] / 763),
        "onset": sq.Flow("I", "B", lambda p, x, step: p["onset"]),
        "recovery": sq.Flow("B", None, lambda p, x, step: p["recovery"]),
    },
    observation=lambda p, x, step: sq.dist.Poisson(p["seen"] * x["B"] + 1e-6),
    n_substeps=12,
)
