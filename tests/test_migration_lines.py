"""Each line of the manual that puts `compat` under POT reaches the code that it names."""

import contextlib
import re
from types import SimpleNamespace
from unittest import mock

import numpy as np
import ot
import pytest

from rbcd_torch import compat

from .conftest import ROOT

PAGE = (ROOT / "docs" / "migrating.md").read_text("utf-8")
LINES = re.findall(r"\| `(ot\.[^`]+ = compat\.[^`]+)` \|", PAGE)
X, Y = np.random.default_rng(0).random((2, 20, 2))
A = np.full(20, 1 / 20)
C = ot.dist(X, Y)
#: What each line reaches, by the first name that it sets.
CALLS = {
    "ot.emd": [lambda: ot.emd(A, A, C), lambda: ot.emd2(A, A, C)],
    "ot.da.emd": [lambda: ot.da.EMDTransport().fit(Xs=X, Xt=Y).transform(Xs=X)],
    "ot.optim.emd": [
        lambda: ot.gromov.gromov_wasserstein(ot.dist(X), ot.dist(Y)),
        lambda: ot.gromov.fused_gromov_wasserstein(C, ot.dist(X), ot.dist(Y)),
        lambda: ot.optim.cg(A, A, C, 0.01, lambda P: (P**2).sum() / 2, lambda P: P),
    ],
    "ot.partial.partial_solvers.emd": [lambda: ot.partial.partial_wasserstein(A, A, C, 0.5)],
    "ot.lp._barycenter_solvers.emd": [lambda: ot.lp.free_support_barycenter([X, Y], [A, A], X)],
    "ot.solvers._linear.emd2": [lambda: ot.solve(C).plan],
}


@pytest.mark.parametrize("first_name", CALLS)
def test_the_line_makes_pot_call_us_with_the_same_result(first_name):
    (line,) = (line for line in LINES if re.match(rf"{re.escape(first_name)}\b", line))
    for call in CALLS[first_name]:
        expected = call()
        spies = SimpleNamespace(emd=mock.Mock(wraps=compat.emd), emd2=mock.Mock(wraps=compat.emd2))
        with contextlib.ExitStack() as restore:
            for name in line.partition(" = ")[0].split(", "):
                restore.enter_context(mock.patch(name))
            exec(line, {"ot": ot, "compat": spies})
            np.testing.assert_allclose(call(), expected, atol=1e-9)
        assert spies.emd.called or spies.emd2.called


def test_every_line_is_run():
    assert len(LINES) == len(CALLS)
