import pytest

from rbcd_torch.deep_particle.cli import main
from rbcd_torch.deep_particle.run import training


def run(*words):
    main(" ".join(map(str, words)).split())


@pytest.fixture(autouse=True)
def _figures_only_where_marked(request, monkeypatch):
    """A tiny run would spend most of its time on its figures."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr(training, "save_figures", lambda *_: None)
