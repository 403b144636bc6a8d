"""The cost of each inverse CDF, beside that in release 1587b37."""

import sys

from benchmarks.harness import Worker, release, show, table

LAWS = "Normal Gamma InverseGamma Beta StudentT Poisson Binomial NegativeBinomial"
N, SIZES = 8192, (10, 1000, 100_000)
ROUNDS = 50  # a call is about 0.1 ms, so the best of only a few rounds still varies by a fifth


def quantiles():
    workers, rows = [Worker(sys.executable, "quantiles"), release("quantiles")], []
    for law in LAWS.split():
        rows.append([law])
        for size in SIZES:
            job = {"law": law, "size": size, "n": N}
            rounds = [[worker.run(job, 10)[0].min() for worker in workers] for _ in range(ROUNDS)]
            now, before = map(min, zip(*rounds, strict=True))
            rows[-1].append(f"{show(1e9 * now / N)} ({show(before / now)}×)")
    title = "Nanoseconds a draw by size of parameter, and speed relative to release 1587b37"
    table(title, ["law", *map("{:,}".format, SIZES)], rows)
