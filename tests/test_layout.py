"""Imports point down the layout, and only `_tracing` reads a jaxpr."""

import ast
import graphlib
import re
from pathlib import Path

import sqmc_jax as sq

PACKAGE = Path(sq.__file__).parent
LAYERS = [
    "__init__ __main__",
    "studies storage",
    "models datasets",
    "inference",
    "smoothing simulation forecasting kalman diagnostics",
    "proposals",
    "filters",
    "panels",
    "filtering",
    "results",
    "forms",
    "data",
    "dist",
    "kernels",
    "qmc",
    "_tracing",
    "_support",
]
DEPTH = {room: depth for depth, layer in enumerate(LAYERS) for room in layer.split()}
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def room_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imported_rooms(source):
    for package, room, *_ in (f"{name}.__init__".split(".") for name in imported_names(source)):
        if package == "sqmc_jax":
            yield room


def test_no_modules_import_each_other_in_a_circle():
    modules, graph = {*map(module_of, SOURCES)}, {}
    for path, source in SOURCES.items():
        names = {x for name in imported_names(source) for x in (name, name.rpartition(".")[0])}
        graph[module_of(path)] = names & modules
    assert set(graphlib.TopologicalSorter(graph).static_order()) == modules


def test_imports_point_down():
    graph = {}
    for path, source in SOURCES.items():
        own = room_of(path)
        for room in set(imported_rooms(source)) - {own}:
            assert DEPTH[room] >= DEPTH[own], f"{path.relative_to(PACKAGE)} imports {room}"
            graph.setdefault(own, set()).add(room)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(DEPTH)  # no cycle


def test_the_top_level_is_small_and_each_folder_says_what_it_is_for():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 8
    for folder in {path.parent for path in SOURCES}:
        assert ast.get_docstring(ast.parse(SOURCES[folder / "__init__.py"]))


def test_only_tracing_reads_a_jaxpr():
    pattern = r"make_jaxpr|\.jaxpr\b|\.eqns\b|\.primitive\b|jax\._src"
    readers = {room_of(path) for path, source in SOURCES.items() if re.search(pattern, source)}
    assert readers == {"_tracing"}
