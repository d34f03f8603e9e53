"""The code in the manual, the examples and the notebooks runs as written."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import ot
import pytest
import torch

import rbcd_torch
from rbcd_torch import W2Loss, deep_particle, plot, solve, training
from tools.figures import code_of

from .conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def small_run_figures(monkeypatch, one_thread):
    """No test here reads the figures of a deep-particle run, whose samples take seconds."""
    monkeypatch.setattr("rbcd_torch.deep_particle.run.density_figure._SAMPLES", 2000)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ot.da, "emd", ot.da.emd)  # A page replaces it, and this puts it back.
    exec(compile(code_of(page), page.name, "exec"), {})
    plt.close("all")


TYPES = """
from typing import assert_type
assert_type(loss, torch.Tensor)
assert_type(plan, torch.Tensor)
assert_type([w1, on_torus, each, any_cost, i, j], list[torch.Tensor])
assert_type(first.value, float)
W2Loss(max_itr=3)  # type: ignore[call-arg]
W2Loss(period="round")  # type: ignore[arg-type]
solve(C, method="fast")  # type: ignore[arg-type]
"""


def test_strict_mypy_sees_the_true_types_in_the_manuals_code(python, tmp_path):
    (tmp_path / "manual.py").write_text(
        code_of(ROOT / "README.md") + code_of(ROOT / "docs" / "api.md") + TYPES, "utf-8"
    )
    # torch leaves `backward` without annotations.
    flags = ["--strict", "--allow-untyped-calls", "--follow-imports=silent"]
    assert "no issues" in python("-m", "mypy", *flags, tmp_path / "manual.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    names = [*rbcd_torch.__all__, *deep_particle.__all__, *plot.__all__, *training.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", manual)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_is_saved_with_pictures_and_runs_at_a_small_size(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    saved = pictures(notebook)
    monkeypatch.setenv("RBCD_SMALL", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=tmp_path)
    assert pictures(notebook) == saved >= 2


@pytest.mark.parametrize(
    ("script", "figure", "bound"),
    [
        ("lightning_trainer", r"W2 = ([\d.]+\d)", 0.3),
        ("debias", r"(?s)Plain: 0.[3-6].*Debiased: .*off by ([\d.]+\d)", 0.15),
        ("uniform_to_normal", r"map: ([\d.]+\d)", 0.1),
        ("flow_matching", r"Optimal pairs: W2 = ([\d.]+)", 1.0),
        ("autoencoder", r"another digit: ([\d.]+)", 0.4),
        ("growth", r"(?s)share of 0.[12].*KL penalties: a share of ([\d.]+)", 0.02),
        ("keller_segel", r"A = 60, t = 0.015: W2 = ([\d.]+\d)", 0.15),
        ("lorenz", r"off by ([\d.]+)", 0.08),
        ("heat_maps", r"W1: the mass is on average ([\d.]+)", 1.5),
        ("alignment", r"spiral: ([\d.]+)", 0.05),
        ("barycentres", r"half-way by ([\d.]+)", 0.02),
        ("colour_transfer", r"afterwards: ([\d.]+)", 0.05),
        ("domain_adaptation", r"(?s)Scanned: a share of 0.[2-9].*Moved: a share of ([\d.]+)", 0.15),
        ("interpolation", r"half-way by ([\d.]+)", 1e-6),
    ],
)
def test_an_example_learns_and_draws(tmp_path, monkeypatch, capsys, script, figure, bound):
    path = ROOT / "examples" / f"{script}.py"
    count = {"keller_segel": "100", "lorenz": "60", "heat_maps": "200"}.get(
        script, "400"
    )  # Their steps are long.
    steps = ["--steps", count] if '"--steps"' in path.read_text("utf-8") else []
    monkeypatch.setattr(sys, "argv", [path.name, *steps, "--out", str(tmp_path / "out.png")])
    runpy.run_path(path, run_name="__main__")
    plt.close("all")
    assert float(re.search(figure, capsys.readouterr().out)[1]) < bound
    assert plt.imread(tmp_path / "out.png").std() > 0


def test_the_gallery_shows_every_example():
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    names = {path.stem for path in ROOT.glob("examples/*.py")}
    assert set(re.findall(r"figures/(\w+)\.png", gallery)) == names
    assert set(re.findall(r"\(\.\./examples/(\w+)\.py\)", gallery)) == names


def test_the_site_fails_on_a_broken_link_or_anchor(tmp_path):
    for name in ("docs", "examples", "notebooks", "tools"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("mkdocs.yml", "CHANGELOG.md"):
        shutil.copy(ROOT / name, tmp_path)
    broken = "[a](docs/nowhere.md) [b](docs/api.md#nothing) [c](examples/none.py)"
    (tmp_path / "README.md").write_text((ROOT / "README.md").read_text("utf-8") + broken, "utf-8")
    command = [sys.executable, "-m", "mkdocs", "build"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode != 0
    warned = [line for line in done.stderr.splitlines() if line.startswith("WARNING")]
    assert len(warned) == 3  # So the manual itself has none.
    assert all(name in "".join(warned) for name in ("nowhere.md", "#nothing", "#none"))
    assert "W2Loss" in (tmp_path / "site" / "search" / "search_index.json").read_text("utf-8")


def test_a_plan_is_drawn_between_its_pairs_and_labels_stay_text():
    x, y = torch.tensor([0.0, 1.0], requires_grad=True), torch.tensor([3.0, 2.0])
    label = r"_$\broken{$"
    ax = plot.plan(x, y, W2Loss()(x, y, return_plan=True)[1], labels=(label, "y"), title=label)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == label
    ends = sorted(segment[:, 0].tolist() for segment in ax.collections[-1].get_segments())
    assert ends == [[0, 2], [1, 3]]


def test_convergence_draws_the_history(rng):
    found = solve(rng.random((9, 9)), pricing=False, block_size=4, max_iter=5)
    (line,) = plot.convergence({"run": found}).lines
    np.testing.assert_array_equal(line.get_ydata(), [step.gap for step in found.history])
