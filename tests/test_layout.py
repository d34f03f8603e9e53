"""Imports point one way."""

import ast
from importlib.util import resolve_name

import pytest

from .conftest import ROOT

#: Each may import those after it.
LAYERS = """methods loss solver.marginals solver.starts solver.problem solver.descent
    solver.costs solver.ground solver.kernels _common"""


def imported_by(folder):
    package = f"rbcd_torch.{folder}"
    for path in (ROOT / package.replace(".", "/")).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{name.name}" for name in node.names)


@pytest.mark.parametrize("layer", LAYERS.split())
def test_a_folder_uses_only_those_below_it(layer):
    above = ["deep_particle", *LAYERS.partition(layer)[0].split()]
    names = list(imported_by(layer))
    assert names
    assert [n for n in names if n.startswith(tuple(f"rbcd_torch.{a}." for a in above))] == []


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
