"""`help()` on a public name gives its arguments, result and errors, and an example that runs."""

import doctest
import importlib
import inspect
import re

import matplotlib.pyplot as plt
import pytest
import pytorch_lightning as pl
import torch

from rbcd_torch.training import KeptBatches

MODULES = [
    "rbcd_torch",
    "rbcd_torch.compat",
    "rbcd_torch.conformal",
    "rbcd_torch.datasets",
    "rbcd_torch.deep_particle",
    "rbcd_torch.plot",
    "rbcd_torch.training",
]
SECTIONS = ("Args", "Returns", "Raises", "Example")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
}


def needs_sections(thing):
    """Functions and modules need the sections. Other classes are records of their fields."""
    if inspect.isclass(thing):
        return issubclass(thing, torch.nn.Module | pl.LightningDataModule | KeptBatches)
    return callable(thing)


CALLED = [name for name, thing in PUBLIC.items() if needs_sections(thing)]


def section(name, title):
    """Return the indented text under a heading of the docstring, or "" if there is none."""
    docstring = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    found = re.search(rf"^{title}:\n((?: .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_inspect_finds_the_source(name):
    assert re.search(rf"(def|class) {PUBLIC[name].__name__}\b", inspect.getsource(PUBLIC[name]))


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_has_every_section(name):
    assert [title for title in SECTIONS if not section(name, title).strip()] == []
    assert ">>>" in section(name, "Example")


@pytest.mark.parametrize("name", CALLED)
def test_every_parameter_has_an_entry(name):
    # An entry begins like "x: ", "x, y: " or "**options: ".
    heads = re.findall(r"^    (\S[\w, *]*):", section(name, "Args"), re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(heads)))
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert [p for p in parameters if p not in described and not p.startswith("_")] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run_on_their_own_imports(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        runner.run(examples, out=report.append)
    plt.close("all")
    assert not runner.failures, "".join(report)
    assert list(tmp_path.iterdir()) == []
