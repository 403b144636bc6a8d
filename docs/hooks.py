"""What MkDocs adds to these pages: the README, the notebooks, the reference and the maths."""

import html
import inspect
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import sqmc_jax as sq

ROOT = Path(__file__).parent.parent
# By page, its title, and which public names of which modules it has.
REFERENCE: dict[str, tuple[str, list[ModuleType], Callable[[Any], bool]]] = {
    "functions": ("Functions", [sq], inspect.isfunction),
    "classes": ("Classes", [sq], inspect.isclass),
    "dist": ("Distributions: sq.dist", [sq.dist], callable),
    "models": ("Models and data: sq.models, sq.datasets", [sq.models, sq.datasets], callable),
    "plots": ("Plots: sq.plots", [sq.plots], callable),
    "qmc": ("Point sets: sq.qmc", [sq.qmc], callable),
}


class Examples(griffe.Extension):
    """Have a docstring's example shown as code, which takes the plural heading."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def _reference(title: str, modules: list[ModuleType], is_wanted: Callable[[Any], bool]) -> str:
    public = [getattr(module, name) for module in modules for name in module.__all__]
    entries = [f"::: {x.__module__}.{x.__name__}" for x in public if is_wanted(x)]
    return "\n\n".join([f"# {title}", *entries])


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A plot](data:image/png;base64,{''.join(data['image/png']).strip()})"
    return f"```text\n{''.join(output.get('text') or data.get('text/plain', '')).rstrip()}\n```"


def _cells(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source.replace("](../docs/", "](../")
        else:
            yield f"```python\n{source}\n```"
            yield from (_output(x) for x in cell["outputs"] if x.get("name") != "stderr")


def on_files(files: Any, config: Any) -> Any:
    """Add the pages that are made from other files."""
    pages = {f"reference/{name}.md": _reference(*parts) for name, parts in REFERENCE.items()}
    for page, name in {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}.items():
        pages[page] = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{path.stem}.md"] = "\n\n".join(_cells(path))
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point the links that work in the repository at the site's pages."""
    markdown = re.sub(r"\]\((\.\./)?CONTRIBUTING\.md", "](contributing.md", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?notebooks\)", "](notebooks/1_tour.md)", markdown)
    markdown = re.sub(r"\]\(\.\./notebooks/", "](notebooks/", markdown)
    return re.sub(r"\.ipynb\)", ".md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Write the maths as MathML, which needs no script."""

    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, as_mathml, content, flags=re.S)
