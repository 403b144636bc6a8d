"""The examples in the manual, the docstrings and the notebooks all run."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import sqmc_jax as sq

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(sq.__path__, "sqmc_jax.")]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
@pytest.mark.unoptimised
def test_a_pages_examples_run(page):
    run = subprocess.run(
        [sys.executable, "-c", examples(page)], capture_output=True, text=True, cwd=ROOT
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:More than 20 figures")
def test_docstring_examples_print_what_they_show():
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"jax": jax}) for name in MODULES
    ]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.unoptimised
def test_a_notebook_runs_at_a_small_size_and_draws_its_figures(path, monkeypatch):
    def count_figures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("SQMC_JAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = count_figures()
    nbclient.execute(notebook, cwd=ROOT, timeout=1200)
    assert count_figures() == committed > 0


def test_links_lead_to_files():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


def entries(page, heading):
    """Return the first word of each piece of code in a page's section, but for its examples."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    section = re.sub(r"```.*?```", "", text.split(f"# {heading}\n")[1], flags=re.S).split("\n#")[0]
    return {re.match(r"\w*", code).group() for code in re.findall(r"`([^`]+)`", section)}


@pytest.mark.parametrize(
    ("module", "page", "heading"),
    [
        (sq.dist, "models.md", "Distributions"),
        (sq.models, "models.md", "Ready-made models"),
    ],
)
def test_every_public_name_has_its_entry_in_the_manual(module, page, heading):
    assert not set(module.__all__) - entries(page, heading)


PUBLIC = {
    f"{module.__name__}.{name}": own
    for module in (sq, sq.dist, sq.models, sq.plots, sq.qmc, sq.datasets)
    for name in module.__all__
    if not inspect.ismodule(own := getattr(module, name))
}


def test_every_public_name_has_an_example_and_lists_its_arguments():
    for name, own in PUBLIC.items():
        text = inspect.getdoc(own)
        assert "\nExample:\n" in text, name
        if inspect.isfunction(own) or name.startswith("sqmc_jax.dist."):
            arguments = text.partition("\nArgs:\n")[2].split("\n\n")[0]
            listed = re.findall(r"^    \**(\w+):", arguments, re.M)
            assert listed == list(inspect.signature(own).parameters), name


def annotations(node):
    """Yield those of a function's named arguments and result, or of a class's public members."""
    if isinstance(node, ast.FunctionDef):
        yield from (x.annotation for x in [*node.args.args, *node.args.kwonlyargs])
        yield node.returns
    elif isinstance(node, ast.AnnAssign):
        yield node.annotation
    elif isinstance(node, ast.ClassDef):
        for member in node.body:
            name = getattr(member, "name", None) or getattr(getattr(member, "target", 0), "id", "")
            if name == "__init__" or not name.startswith(("_", "tree_")):
                yield from annotations(member)


def test_public_signatures_name_their_types():
    for name, own in PUBLIC.items():
        for annotation in filter(None, annotations(ast.parse(inspect.getsource(own)).body[0])):
            assert not re.search(r"\bAny\b", ast.unparse(annotation)), name
