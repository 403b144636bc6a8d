"""The figure of error against time, which is written to docs/."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator

import sqmc_jax as sq
from benchmarks import published
from benchmarks.harness import ROOT, job, ours, peer

N_RUNS = 20
PANELS = {
    "volatility, d=1, T=100": ("volatility", {}),
    "linear Gaussian, d=5, T=25": ("gaussian", {"dim": 5, "n_steps": 25}),
    "diffusion, M=10, T=25": ("diffusion", {"n_steps": 25}),
}


def _against_filters(figure):
    bridge = np.asarray(sq.qmc.brownian_increments(np.eye(10))).tolist()
    methods = {
        "sqmc_jax SQMC": (ours()[0], {}),
        "sqmc_jax SMC": (ours()[0], {"method": "smc"}),
        "particles SQMC": (peer("particles"), {"bridge": bridge}),
        "smcx SMC": (peer("smcx"), {}),
        "cuthbert SMC": (peer("cuthbert"), {}),
    }
    axes = figure.subplots(1, 3)
    for ax, (title, (model, options)) in zip(axes, PANELS.items(), strict=True):
        for name, (worker, extra) in methods.items():
            points = []
            for n in (256, 2048, 16_384):
                slow = name.startswith("particles") and n > 2048
                seconds, estimates = worker.run(
                    job(model, n // 2 if slow else n, **options) | extra, N_RUNS
                )
                points.append((np.median(seconds), estimates.std(ddof=1)))
            ax.loglog(
                *np.transpose(points), "o-" if "SQMC" in name else "s--", label=name, markersize=4
            )
        ax.set(title=title, xlabel="seconds a run")
    _label(figure, axes)


def _against_pypomp(figure):
    styles = {"pypomp": "C5s--", "SQMC": "C0o-", "twisted SQMC": "C9o-"}
    axes = figure.subplots(1, 3)
    for ax, (title, model) in zip(axes, published.MODELS.items(), strict=True):
        for name, style in styles.items():
            runs = [published.measure(model, n)[name] for n in (256, published.N)]
            points = [(seconds, estimates.std(ddof=1)) for seconds, estimates in runs]
            label = name if name == "pypomp" else f"sqmc_jax {name}"
            ax.loglog(*np.transpose(points), style, label=label, markersize=4)
        ax.set(title=title, xlabel="CPU seconds a run")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            axis.set_minor_formatter("")
    _label(figure, axes)


def _label(figure, axes):
    axes[0].set_ylabel("sd of the log-likelihood")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def accuracy():
    rows = [_against_pypomp] * published.has_pypomp() + [_against_filters]
    figure = plt.figure(figsize=(11, 3.3 * len(rows)), layout="constrained")
    for draw, part in zip(rows, figure.subfigures(len(rows), squeeze=False).flat, strict=True):
        draw(part)
    figure.savefig(ROOT / "docs" / "error-against-time.png", dpi=100)
    print("\nWrote docs/error-against-time.png", flush=True)
