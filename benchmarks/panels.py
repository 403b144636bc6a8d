"""Panels: `fit` beside pypomp's panel IF2, its growth with the units, and the measles towns."""

import sys

from benchmarks.fitting import PYTHON
from benchmarks.harness import in_new_process, table
from benchmarks.published import has_pypomp


def panel_fit():
    python, rows = PYTHON if has_pypomp() else sys.executable, []
    for n_units, factor in [(50, 2), (50, 0.5), (500, 2)]:
        seconds, memory, short = in_new_process(python, "panels", "fit", n_units, factor)
        rows.append([n_units, f"{factor} × the truth", "fit", seconds, memory, short])
        if has_pypomp() and n_units == 50:
            taken, n_steps, short = in_new_process(python, "pypomp_panel", n_units, factor, seconds)
            rows.append([*rows[-1][:2], f"pypomp, {n_steps} passes", taken, "", short])
    header = ["units", "from", "search", "CPU seconds", "peak MB", "short of the maximum by"]
    table("Panel Gompertz, 100 steps each", header, rows)


def panel_towns():
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so the section on its data is left out.")
        return
    first, first_apart, later, later_apart = in_new_process(PYTHON, "panels", "towns", 256)
    rows = [["as a panel", first, later], ["one by one", first_apart, later_apart]]
    rows = [[name, *(f"{x:.2f}" for x in times)] for name, *times in rows]
    table("The 20 measles towns at N = 256, CPU seconds", ["", "first call", "later"], rows)
