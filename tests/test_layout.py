"""Imports point one way."""

import ast
import graphlib
import re
from importlib.util import resolve_name

import pytest

from .conftest import ROOT

PACKAGE = ROOT / "rbcd_torch"
#: Each may import those after it.
LAYERS = """paper deep_particle training methods compat loss solver.api
    solver.assignment_classes solver.assignment solver.assignment_paths
    solver.assignment_limits solver.batch solver.batch_result solver.in_kernel solver.by_bounds
    solver.by_index solver.sources
    solver.driver solver.as_published solver.marginals solver.spans
    solver.refinement solver.result solver.starts
    solver.problem solver.descent solver.costs solver.indexed solver.request solver.solution
    solver.route solver.route_text solver.ground solver.kernels _common""".split()  # noqa: SIM905


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def imports_of(path):
    package = name_of(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{name.name}" for name in node.names)


def is_in(name, layer):
    return f"{name}.".startswith(f"rbcd_torch.{layer}.")


def imported_by(layer):
    paths = [path for path in PACKAGE.rglob("*.py") if is_in(name_of(path), layer)]
    return [name for path in paths for name in imports_of(path)]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_uses_only_those_below_it(layer):
    above, names = LAYERS[: LAYERS.index(layer)], imported_by(layer)
    assert names
    assert [name for name in names if any(is_in(name, other) for other in above)] == []


def test_every_file_of_the_solver_is_in_a_layer():
    names = [name_of(path) for path in PACKAGE.glob("solver/**/*.py") if path.stem != "__init__"]
    assert [name for name in names if not any(is_in(name, layer) for layer in LAYERS)] == []


def test_no_files_import_each_other_in_a_circle():
    paths = {name_of(path): path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"}
    graph = {
        module: {m for name in imports_of(path) for m in (name, name.rpartition(".")[0])} & {*paths}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


@pytest.mark.parametrize("init", sorted(PACKAGE.glob("*/**/__init__.py")), ids=name_of)
def test_each_folder_names_all_its_files(init):
    text = init.read_text("utf-8")
    files = [path.stem for path in init.parent.glob("[a-z]*.py")]
    folders = [path.parent.name for path in init.parent.glob("*/__init__.py")]
    assert [name for name in files + folders if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_application_uses_public_names_only():
    private = ("rbcd_torch.solver", "rbcd_torch.loss", "rbcd_torch.methods")
    assert [name for name in imported_by("deep_particle") if name.startswith(private)] == []


def test_no_size_threshold_stands_outside_the_route():
    """A threshold is a comparison with a whole number. Kernels may have their own tile shapes."""

    def is_large_number(node):
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.LShift) and isinstance(node.left, ast.Constant)
        return isinstance(node, ast.Constant) and type(node.value) is int and node.value > 4

    def thresholds(path):
        comparisons = ast.walk(ast.parse(path.read_text("utf-8")))
        return [
            f"{path.name}:{node.lineno}"
            for node in comparisons
            if isinstance(node, ast.Compare) and any(map(is_large_number, node.comparators))
        ]

    solver = ROOT / "rbcd_torch" / "solver"
    others = [p for p in solver.rglob("*.py") if p.name != "route.py" and "kernels" not in p.parts]
    assert thresholds(solver / "route.py")
    assert [place for path in others for place in thresholds(path)] == []
