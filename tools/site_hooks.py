"""These MkDocs hooks bring what lies outside docs/ into the site.

The pages are written to read well in the repository. For the site, the README becomes the home
page, the gallery gets the text of its scripts, and each public module gets a page of docstrings.
"""

import re
import textwrap
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_MODULES = ("", ".training", ".compat", ".deep_particle", ".plot", ".datasets", ".conformal")
_RETURNS = re.compile(r"^Returns:\n((?: .*\n?)+)", re.MULTILINE)
_SCRIPT_LINE = re.compile(r"^Script: \[.*\]\(\.\./examples/(\w+)\.py\)$", re.MULTILINE)


class Sections(griffe.Extension):
    """Griffe sets doctests as code only under "Examples", and takes a result for a typed list."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = _RETURNS.sub(lambda found: _paragraph(found[1]), text)


def _paragraph(result: str) -> str:
    return f"**Returns:**\n\n{textwrap.dedent(result)}"


def on_files(files: Files, config: Any) -> Files:
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for module in (f"rbcd_torch{suffix}" for suffix in _MODULES):
        page = f"# {module}\n\n::: {module}\n"
        files.append(File.generated(config, f"reference/{module}.md", content=page))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def _script(line: re.Match[str]) -> str:
    code = (ROOT / "examples" / f"{line[1]}.py").read_text("utf-8")
    return f"`examples/{line[1]}.py`{{#{line[1]}}}\n\n```python\n{code}```"


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = _SCRIPT_LINE.sub(_script, markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](gallery.md#\1)", markdown)
    return markdown.replace("](../notebooks/", "](notebooks/")
