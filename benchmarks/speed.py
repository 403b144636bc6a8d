"""The cost of a step against the peers, and how it scales."""

import jax

import sqmc_jax as sq
from benchmarks.harness import best_seconds, job, ours, peer, race, series, show, table

CASES = {
    "volatility, N=128, batch of 64": ("volatility", 128, {"batch": 64}),
    "volatility, N=1,024": ("volatility", 1024, {}),
    "volatility, N=16,384": ("volatility", 16_384, {}),
    "volatility, N=131,072": ("volatility", 131_072, {}),
    "linear Gaussian, d=5, N=8,192": ("gaussian", 8192, {"dim": 5, "n_steps": 50}),
}
PEERS = ("particles", "smcx", "cuthbert")


def speed():
    costs, ratios, compiles, own = [], [], [], []

    def row(numbers, variant, numerator=None):
        values = [numbers[k, variant] for k in range(len(ours()))]
        return " / ".join(
            show(x) if numerator is None else show(numerator / x) + "×" for x in values
        )

    def over(ns, variant):
        return " / ".join(f"{ns[k, 'sqmc'] / ns[k, variant]:.2f}" for k in range(len(ours())))

    for case, (model, n, options) in CASES.items():
        task = job(model, n, **options)
        entries = {name: (peer(name), task) for name in PEERS}
        entries["particles"] = peer("particles"), task | {"batch": 1}  # it has no batches
        for k, worker in enumerate(ours()):
            entries[k, "sqmc"] = worker, task
            entries[k, "smc"] = worker, task | {"method": "smc"}
            entries[k, "always"] = worker, task | {"method": "smc", "ess_threshold": 1}
            entries[k, "x64"] = worker, task | {"x64": True}
            entries[k, "bare"] = worker, task | {"bare": True, "batch": 1}
        first, ns = race(entries, rounds=3 if n > 10**5 else 5)
        costs.append(
            [case, *(row(ns, v) for v in ("sqmc", "bare", "x64", "smc")), *map(ns.get, PEERS)]
        )
        ratios.append(
            [case, *(row(ns, "sqmc", ns[name]) for name in PEERS), row(ns, "smc", ns["smcx"])]
        )
        own.append([case, over(ns, "smc"), over(ns, "always")])
        compiles.append([case, row(first, "sqmc"), row(first, "bare"), *map(first.get, PEERS)])
    wide = job("gaussian", 8192, dim=20, n_steps=5) | {"bare": True}
    first = {(k, "bare"): worker.run(wide)[0][0] for k, worker in enumerate(ours())}
    compiles.append(["linear Gaussian, d=20, N=8,192, T=5", "", row(first, "bare"), "", "", ""])
    print("\nPairs are", " / ".join(worker.name for worker in ours()) + ".")
    print("Peers are", ", ".join(peer(name).name for name in PEERS) + ".")
    table(
        "Speed relative to the peer",
        ["case", "SQMC : particles SQMC", "SQMC : smcx", "SQMC : cuthbert", "our SMC : smcx"],
        ratios,
    )
    table(
        "Nanoseconds for each particle and step",
        ["case", "SQMC", "SQMC, one bare call", "SQMC, float64", "our SMC", *PEERS],
        costs,
    )
    table("SQMC's time over our SMC's", ["case", "default", "resampling at every step"], own)
    table(
        "Seconds for the first call, compilation included",
        ["case", "SQMC", "SQMC, one bare call", *PEERS],
        compiles,
    )


def scaling():
    worker, rows = ours()[0], []
    for sizes in ([(1024, 4000), (1024, 40_000)], [(2**16, 20), (2**20, 20)]):
        _, ns = race(
            {(n, t): (worker, job("volatility", n, n_steps=t)) for n, t in sizes}, rounds=2
        )
        for n, n_steps in sizes:
            run = jax.jit(lambda key, y, n=n: sq.sqmc(key, sq.models.stochastic_volatility(), y, n))
            memory = (
                run.lower(jax.random.key(0), series("volatility", n_steps))
                .compile()
                .memory_analysis()
            )
            rows.append(
                [
                    n,
                    n_steps,
                    ns[n, n_steps],
                    f"{memory.temp_size_in_bytes / 1000:,.0f}",
                    memory.temp_size_in_bytes / n,
                ]
            )
    table("Scaling, volatility model", ["N", "T", "ns", "working kB", "bytes a particle"], rows)
    task = job("diffusion", 8192, n_steps=50)
    _, ns = race({name: (worker, task | {"method": name}) for name in ("sqmc", "smc")})
    table(
        "Diffusion, M=10, N=8,192",
        ["SQMC ns", "SMC ns", "ratio"],
        [[ns["sqmc"], ns["smc"], ns["sqmc"] / ns["smc"]]],
    )


def devices():
    model, y = sq.models.stochastic_volatility(), series("volatility", 100)

    def estimate(key):
        return sq.log_likelihood(key, model, y, 256)

    def run(count):
        return lambda: sq.replicate(
            jax.random.key(0), estimate, 512, devices=jax.devices("cpu")[:count], progress=False
        )

    seconds = best_seconds({count: run(count) for count in (1, 2)})
    row = [seconds[1], seconds[2], f"{seconds[1] / seconds[2]:.2f}×"]
    table("replicate, 512 runs of N=256", ["one CPU device, s", "two, s", "speed-up"], [row])
