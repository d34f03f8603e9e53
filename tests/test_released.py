"""What a release stored still opens, and the last release's documented names still work."""

import argparse
import importlib
import inspect
import json
import pickle
import pickletools
import shutil
from functools import reduce

import numpy as np
import ot
import pytest
import torch

import rbcd_torch
from rbcd_torch import SolverOptions, W2Loss, solve, solve_lp, solve_sample
from rbcd_torch.deep_particle import Settings, cli, read_particles
from rbcd_torch.solver.request import DEFAULTS

from .certificate import cost_matrix, verify, verify_partial, verify_penalised
from .conftest import ROOT
from .references import by_pot, uniform

STORED = ROOT / "tests" / "released"
#: The samples of each release, by its commit.
RELEASES = {"f2372bf": STORED} | {name: STORED / name for name in ("2e07437", "ccae1e9", "8db4384")}
INTERFACE = json.loads((STORED / "interface.json").read_text())
INPUTS = np.load(STORED / "inputs.npz")
#: The changelog has an upgrade step for each of these defaults and names.
NEW_DEFAULTS = {
    "rbcd_torch.deep_particle:Settings": ("period", "predict"),
    "rbcd_torch.deep_particle:DeepParticle": ("method", "refresh"),
}
UPDATE = "rbcd_torch.training:WassersteinMetric.update"
RENAMED = {(UPDATE, "x"): "preds", (UPDATE, "y"): "target"}
X, Y, A = INPUTS["x"], INPUTS["y"], INPUTS["a"]


def stored(name, release):
    if name.endswith(".pt"):
        return torch.load(RELEASES[release] / name, weights_only=False)
    return pickle.loads((RELEASES[release] / f"{name}.pickle").read_bytes())


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(params=["as stored", "pickled again"])
def load(request, release):
    if request.param == "as stored":
        return lambda name: stored(name, release)
    return lambda name: pickle.loads(pickle.dumps(stored(name, release)))


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_released_signature_still_takes_its_arguments(name):
    module, _, path = name.partition(":")
    now = inspect.signature(reduce(getattr, path.split("."), importlib.import_module(module)))
    public = [p for p in now.parameters.values() if not p.name.startswith("_")]
    released = INTERFACE["signatures"][name]
    for at, (argument, kind, default) in enumerate(released):
        argument = RENAMED.get((name, argument), argument)
        found = now.parameters[argument]
        assert found.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or public[at] is found
        assert argument in NEW_DEFAULTS.get(name, ()) or default in (None, repr(found.default))
    added = [p for p in public if p.name not in [RENAMED.get((name, e[0]), e[0]) for e in released]]
    assert all(p.default is not p.empty for p in added)


def test_released_flags_and_solver_options_remain():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, flags in INTERFACE["flags"].items():
        assert set(flags) <= set(commands.choices[name]._option_string_actions)
    assert INTERFACE["solver_options"].items() <= vars(DEFAULTS).items()
    assert SolverOptions.__annotations__.keys() == vars(DEFAULTS).keys()


def test_stored_losses_keep_their_settings(load):
    x, y = torch.from_numpy(X), torch.from_numpy(Y)
    loss = load("w2_loss")
    assert repr(loss) == "W2Loss(squared=True, period=3.0, max_iter=1000)"
    assert loss(x, y).item() == pytest.approx(by_pot(cost_matrix(X, Y, 2, 3.0)))
    loss, batch = load("wasserstein_loss"), x[:30].expand(2, 30, 2)
    assert "warm_start=False, nan_policy='propagate'" in repr(loss)
    expected = 2 * by_pot(cost_matrix(X[:30], Y[:20], 1), A)
    assert loss(batch, y[:20], A).item() == pytest.approx(expected)
    assert load("model.pt")["loss"](x, y).item() == pytest.approx(by_pot(cost_matrix(X, Y)) ** 0.5)


@pytest.mark.parametrize("name", ["solution", "weighted_solution", "matrix_solution"])
def test_a_stored_solution_is_whole_and_starts_the_next_solve(load, name):
    x, y, a = (X, Y, None) if name == "solution" else (X[:30], Y[:20], A)
    old = load(name)
    verify(old, cost_matrix(x, y), a)
    assert old.history[-1].cost == pytest.approx(old.value)
    for moved in (x, x + 1e-3 * x[::-1]):
        C = cost_matrix(moved, y)
        for new in (solve(C, a, init=old), solve_sample(moved, y, a, init=old)):
            verify(new, C, a)
            assert new.route.startswith("start: stored")
    verify(solve_sample(X[:9], Y, init=old), cost_matrix(X[:9], Y))


def test_other_stored_objects_are_whole(load):
    program = load("lp_solution")
    assert program.value == pytest.approx(solve_lp(INPUTS["c"], INPUTS["A"], INPUTS["b"]).value)
    np.testing.assert_allclose(INPUTS["A"] @ program.x, INPUTS["b"])
    settings = load("settings")
    assert isinstance(settings, Settings)
    assert (settings.seed, settings.steps, settings.learning_rate) == (3, 300, 1e-3)
    assert (settings.method, settings.names) == (1, ())
    others = load("others")
    assert (others["flow"].dim, others["speed"].lam, len(others["dataset"].x)) == (2, 2, 5)
    assert others["simulation"].particles.shape == (10, 2)
    assert next(iter(others["data"].train_dataloader()))[2].shape == (1, 10, 2)
    expected = read_particles(STORED / "run" / "sample.npz")
    found = load("deep_particle.pt").sample(0.1, len(expected), 0)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_stored_partial_transport_and_trend_networks_are_whole():
    x, y = X[:30], Y[:20]
    verify_partial(stored("partial_solution", "2e07437"), cost_matrix(x, y), A, None, 0.6)
    C = cost_matrix(x, y, 1.5, (1e3, 2.0))
    expected = ot.partial.partial_wasserstein2(A, uniform(20), C, 0.6)
    assert stored("partial_loss", "2e07437")(x, y, A).item() == pytest.approx(expected)
    assert stored("trend_settings", "2e07437").method == 2
    expected = read_particles(STORED / "run_2" / "sample.npz")
    found = stored("trend_model.pt", "2e07437").sample(0.1, len(expected), 0)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_stored_penalties_metrics_and_weighted_networks_are_whole():
    def load(name):
        return stored(name, "ccae1e9")

    x, y = X[:30], Y[:20]
    C = cost_matrix(x, y)
    verify_penalised(load("kl_solution"), C, A, None, unbalanced=(0.5, 2.0))
    verify_penalised(load("priced_solution"), C, A, None, unmatched=0.3)
    expected = 2 * solve(C, unmatched=(0.3, 0.4)).value
    assert load("transport_loss")(np.stack([C, C])).item() == pytest.approx(expected)
    expected = by_pot(cost_matrix(x, y, 1, None, "cityblock"))
    assert load("cityblock_loss")(x, y).item() == pytest.approx(expected)
    assert load("function_loss")(x, y).item() == pytest.approx(by_pot(C) ** 0.5)
    gromov = load("gromov_loss")
    assert repr(gromov) == "GromovWassersteinLoss(metric='euclidean', max_iter=50)"
    assert gromov(x, -x).item() == pytest.approx(0, abs=1e-12)
    expected = solve(C, unbalanced=0.5).value
    assert load("model_with_rho.pt")["loss"](x, y).item() == pytest.approx(expected)
    flow = {"period": 2 * np.pi, "predict": (2**-4, 2**-4.5, 2**-5)}
    assert load("weighted_settings") == Settings.quick(seed=3, **flow)
    expected = read_particles(STORED / "run_3" / "sample.npz")
    found = load("weighted_model.pt").sample(0.1, len(expected), 0)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_settings_and_a_model_with_tuples_and_names_are_whole():
    settings, model = torch.load(STORED / "two_parameters.pt", weights_only=False)
    assert (settings.names, settings.predict) == (("T", "tilt"), ((1.5, 0.0),))
    assert model.names == settings.names
    expected = read_particles(STORED / "run_4" / "sample.npz")
    np.testing.assert_allclose(model.sample((1.5, 0), len(expected), 0), expected, atol=1e-4)


def test_a_loss_of_format_3_keeps_the_options_that_were_set():
    loss = pickle.loads((STORED / "loss_of_format_3.pickle").read_bytes())
    assert repr(loss) == "W2Loss(squared=True, period=(1.0, 2.0), mass=0.5, seed=3)"
    assert loss(X, Y).item() == pytest.approx(solve_sample(X, Y, period=(1, 2), mass=0.5).value)


@pytest.mark.parametrize("folder", ["format_4", "8db4384"])
def test_stored_grids_couplings_and_learned_penalties_are_whole(folder):
    things = pickle.loads((STORED / folder / "objects.pickle").read_bytes())
    assert repr(things["debiased"]) == "W2Loss(squared=True, debias=True)"
    assert repr(things["gromov"]) == "GromovWassersteinLoss(starts=3)"
    assert things["grid"]([[1.0, 0]], [[0, 1.0]]).item() == pytest.approx(3)
    assert [p.item() for p in things["learned"].parameters()] == [0.5]
    x, y = X[:30], Y[:20]
    coupling = things["coupling"]
    assert coupling.value.item() == pytest.approx(by_pot(cost_matrix(x, y), A) ** 0.5)
    plan = ot.emd(A, uniform(20), cost_matrix(x, y))
    np.testing.assert_allclose(coupling.transform(), plan @ y / A[:, None])


def test_stored_training_helpers_are_whole():
    things = stored("objects", "8db4384")
    C = cost_matrix(X[:30], Y[:20])
    assert things["metric"].compute().item() == pytest.approx(by_pot(C**0.5))
    things["metric"].update(torch.tensor(X[30:]), torch.tensor(Y[20:]))
    assert things["metric"].compute().item() == pytest.approx(by_pot(cost_matrix(X, Y, 1)))
    assert list(things["kept"]) == [("A", "a"), ("A", "a"), ("B", "b"), ("B", "b")]
    assert things["stats"][:2] == (1, 0)
    assert len(things["data"].train_dataloader()) > 0


def test_a_stored_corrected_model_and_weighted_metric_are_whole():
    things = pickle.loads((STORED / "format_5" / "objects.pickle").read_bytes())
    expected = read_particles(STORED / "format_5" / "run" / "sample.npz")
    np.testing.assert_allclose(things["model"].sample(1.5, 20, 0), expected, atol=1e-3)
    assert (things["settings"].period, things["model"].columns) == ((360, np.inf), ("angle", "p"))
    expected = by_pot(cost_matrix(X[:30], Y[:20], 1), A)
    assert things["metric"].compute().item() == pytest.approx(expected)
    assert list(things["kept"]) == [0, 1, 0, 1]


def test_stored_settings_keep_the_defaults_of_their_time():
    settings = stored("default_settings", "8db4384")
    assert [each.period for each in settings.values()] == [2 * np.pi, 2 * np.pi, None, 360]
    assert settings["default"].predict == (2**-4, 2**-4.5, 2**-5)


@pytest.mark.parametrize(("name", "run"), [("weighted", "own_run"), ("trend", "method_2_run")])
def test_a_stored_model_in_flat_space_gives_the_same_samples(name, run):
    expected = read_particles(RELEASES["8db4384"] / run / "sample.npz")
    found = stored(f"{name}_model.pt", "8db4384").sample(1.5, len(expected), 0)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_new_pickles_name_public_classes_only(release):
    paths = RELEASES[release].glob("*.p[it]*")
    things = [stored(path.name.removesuffix(".pickle"), release) for path in paths]
    content = pickle.dumps([*things, solve_sample(X, Y)], protocol=2)
    codes = [(code.name, text) for code, text, _ in pickletools.genops(content)]
    functions = {text for code, text in codes if code == "GLOBAL" and text.startswith("rbcd")}
    assert functions == {"rbcd_torch new_instance"}
    classes = {text for code, text in codes if code == "BINUNICODE" and text.startswith("rbcd")}
    assert len(classes) > 10
    assert classes <= INTERFACE["signatures"].keys()


def test_a_pickle_outlives_the_move_of_its_file(tmp_path, python):
    unneeded = shutil.ignore_patterns("__pycache__", "deep_particle")
    package = shutil.copytree(ROOT / "rbcd_torch", tmp_path / "rbcd_torch", ignore=unneeded)
    (package / "loss" / "modules.py").rename(package / "loss" / "moved.py")
    for path in package.rglob("*.py"):
        path.write_text(path.read_text().replace(".modules import", ".moved import"))
    (tmp_path / "loss.pickle").write_bytes(pickle.dumps(W2Loss(squared=True)))
    script = "import pickle; x = pickle.load(open('loss.pickle', 'rb')); print(x, type(x))"
    printed = python("-c", script, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert "W2Loss(squared=True) <class 'rbcd_torch.loss.moved.W2Loss'>" in printed


def test_the_source_of_each_public_name_can_be_shown():
    for name in rbcd_torch.__all__:
        assert name in inspect.getsource(getattr(rbcd_torch, name))


def test_a_pickle_of_a_later_format_is_named():
    solution = solve([[1]])
    with pytest.raises(ValueError, match="Upgrade"):
        solution.__setstate__(solution.__getstate__() | {"format_version": 99})
