"""A 0-d tensor or array serves wherever a number does, and is stored as a Python number."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from rbcd_torch import conformal, datasets, plot, solve_lp
from rbcd_torch.deep_particle import (
    DeepParticle,
    Flow,
    ParticleData,
    Settings,
    front_speed,
    read_particles,
    simulate,
)

CLOUD = np.random.default_rng(0).random((40, 2))


def simulations(n):
    sizes = {"n_particles": n(20), "periods": n(3), "steps_per_period": n(4), "seed": n(1)}
    rates = {"kappa": n(0.25), "reaction_rate": n(0.5)}
    flow = Flow(lambda points, t: np.sin(points), n(2))
    run = simulate(flow, lam=n(1.5), burn_in=n(1), keep=n(2), dim=n(2), **rates, **sizes)
    return run.eigenvalue, run.snapshots, front_speed("cellular", **rates, **sizes)


def settings(n):
    numbers = {k: n(v) for k, v in vars(Settings()).items() if isinstance(v, int | float)}
    return dataclasses.asdict(Settings(kappas=(n(0.5), n(0.25)), predict=(n(0.125),), **numbers))


def model(n):
    torch.manual_seed(0)
    sizes = {"width": n(4), "depth": n(1), "steps": n(9), "method": n(2), "refresh": n(3)}
    options = {"period": n(1.0), "torus_loss": n(True), "learning_rate": n(0.5)}
    made = DeepParticle([n(0.5), n(0.25)], [n(0), n(0)], [n(1), n(1)], **sizes, **options)
    return dict(made.hparams), made.sample(n(0.375), n(5), n(0))


def data(n):
    sizes = {"batch_size": n(8), "hold": n(2), "epoch_steps": n(3), "ramp": n(4)}
    return ParticleData({1: CLOUD}, {1: CLOUD}, seed=n(1), even=n(True), **sizes)


def particle_file(n):
    np.savetxt("cloud.csv", CLOUD, delimiter=",")
    return read_particles("cloud.csv", header=n(False), columns=[n(2), n(1)])


def paper(n):
    return (
        datasets.paper_pair(n(3), n(5), seed=n(1)),
        datasets.paper_dataset(n(2), n(5), seed=n(1)),
        datasets.large_line(n(5), seed=n(1)),
        conformal.elementary_matrix([n(0), n(1)], [n(1), n(2)], (n(2), n(3))).toarray(),
    )


def density(n):
    options = {"bins": n(4), "vmax": n(2.0), "extent": [(n(0.0), n(1.0))] * 2}
    (mesh,) = plot.density(CLOUD, ax=Figure().subplots(), **options).collections
    return mesh.get_array().data, mesh.get_clim()


def linear_programs(n):
    problem = CLOUD[:, 0], CLOUD.T[1:], [1]
    limits = {"rtol": n(0.125), "max_iter": n(3), "time_limit": n(60.0), "seed": n(1)}
    inexact = {"descent_tolerance": n(0.5), "feasibility_tolerance": lambda k: n(0.125)}
    return (
        solve_lp(*problem, size=n(5), **limits, **inexact).x,
        solve_lp(*problem, block_size=n(2), **limits).x,
    )


@pytest.mark.parametrize(
    "wrap", [np.array, lambda x: torch.tensor(np.array(x))], ids=["np", "torch"]
)
@pytest.mark.parametrize(
    "use", [simulations, settings, model, data, particle_file, paper, density, linear_programs]
)
def test_a_0d_value_gives_the_same_bytes_as_its_number(use, wrap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert pickle.dumps(use(wrap)) == pickle.dumps(use(lambda number: number))
