"""Compiling for an NVIDIA H100 that is not there, and reading XLA's schedule of launches."""

import dataclasses
import re
import tempfile
from collections import Counter
from pathlib import Path

import jax
from jax.experimental import topologies

# NVIDIA's figures for the SXM card. XLA looks up a radix sort's memory by the first two.
CARD = "NVIDIA H100 80GB HBM3"
FIGURES = {
    "name": f'"{CARD}"',
    "cub_version": '"3.1.2"',
    "cuda_compute_capability": "{major: 9}",
    **dict.fromkeys(["driver_version", "runtime_version"], '"12.9.0"'),
    "compile_time_toolkit_version": '"12.9.0"',
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
}


def on_h100(tree):
    """Return the types of some arrays, as if they were on the card."""
    figures = " ".join(f"{name}: {value}" for name, value in FIGURES.items())
    config = f'platform_name: "CUDA" device_description_str: "{CARD}" gpu_device_info {{{figures}}}'
    devices = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(devices.devices[0])
    types = jax.eval_shape(lambda: tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), types)


@dataclasses.dataclass
class Entry:
    """A launch, a loop, a conditional or a CUDA graph, with its instruction and what lies in it."""

    kind: str
    instruction: str = ""
    parts: list = dataclasses.field(default_factory=list)

    @property
    def turns(self):
        """Those of a loop, if the host knows them beforehand."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.instruction)
        return found and int(found[1])

    def loops(self):
        """Return the loops that it holds, but not those within them."""
        return [y for x in self.parts for y in ([x] if x.kind == "While" else x.loops())]

    def count(self, branch, in_graph=False):
        """Count what it takes. `branch` is `min` or `max`, and picks at each conditional."""
        inner = [x.count(branch, in_graph or self.kind == "CommandBuffer") for x in self.parts]
        waits = Counter(waits=int(not in_graph))
        if self.kind == "Conditional":
            return waits + branch(inner, key=lambda x: (x["waits"], x["kernels"]))
        if self.kind == "While":
            return sum([inner[-1]] * self.turns, Counter()) if self.turns else sum(inner, waits)
        if self.parts or self.kind in ("label", "Sequential", "AsyncDone"):
            return sum(inner, Counter())
        if " custom-call(" in self.instruction and self.kind != "Copy":
            return Counter({"library calls": 1})
        return Counter({"kernels": 1, "bitonic sorts": int("kernel=sort" in self.instruction)})


def _nested(schedule, instructions):
    open_entries = {-1: Entry("label")}
    # A loop's condition is indented out of place. It is not run if the turns are known.
    for line in re.sub(r"(?s)condition:.*?\n( *body:)", r"\1", schedule).splitlines():
        if found := re.match(r" *(\d+): k(\w+)", line):
            entry = Entry(found[2], line + instructions.get(int(found[1]), ""))
        elif line.endswith(":"):
            entry = Entry("label")
        else:
            continue
        depth = len(line) - len(line.lstrip())
        open_entries = {k: x for k, x in open_entries.items() if k < depth}
        open_entries[max(open_entries)].parts.append(entry)
        open_entries[depth] = entry
    return open_entries[-1]


class Program:
    """A function, compiled for the card."""

    def __init__(self, function, *args):
        lowered = jax.jit(function).lower(*on_h100(args))
        with tempfile.TemporaryDirectory() as folder:
            options = {"xla_gpu_deviceless_cub_mode": "DEVICELESS_CUB_NO_FALLBACK"}
            self.compiled = lowered.compile(options | {"xla_dump_to": folder})
            dumps = {x.name.split(".")[-2]: x for x in sorted(Path(folder).glob("*.txt"))}
            names = dumps["thunk_metadata"].read_text()
            schedule = dumps[max(x for x in dumps if x.startswith("thunk_sequence"))].read_text()
        self.hlo = self.compiled.as_text()
        by_name = dict(re.findall(r"%([\w.-]+) = (.*)", self.hlo))
        pairs = re.findall(r'annotation: "([^"]*)"\s*thunk_id: (\d+)', names)
        self.whole = _nested(schedule, {int(k): by_name.get(name, "") for name, k in pairs})

    @property
    def racing_scatters(self):
        """Those that combine floats, and may write to one place twice."""
        scatters = re.findall(r"= f\d+\[.* scatter\(.*", self.hlo)
        return sum("unique_indices=true" not in x for x in scatters)
