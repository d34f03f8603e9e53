"""The columns of one run's clouds are matched by name."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from rbcd_torch.deep_particle import (
    DeepParticle,
    ParticleData,
    Settings,
    load_run,
    read_particles,
    train,
)
from rbcd_torch.deep_particle.cli import main
from rbcd_torch.deep_particle.files.columns import match_columns
from rbcd_torch.deep_particle.files.particle_files import read_named_cloud

pytestmark = pytest.mark.filterwarnings("error:.*joined by position")

XY, YX = "1.5,7.5\n2.5,8.5\n", "7.5,1.5\n8.5,2.5\n"
POINTS = [[1.5, 7.5], [2.5, 8.5]]
CLOUD = np.random.default_rng(0).normal([0, 100], size=(60, 2))
TINY = Settings(period=None, predict=(), steps=2, width=4)


def match(folder, *texts, **options):
    paths = [folder / f"{name}.csv" for name in "abc"[: len(texts)]]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, "utf-8")
    clouds = match_columns([read_named_cloud(path, **options) for path in paths])
    return [cloud.tolist() for cloud in clouds]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x,y\n", "y,x\n" + YX),
        ("x,y\n", ' Y , "X"\n' + YX),
        ("x (µm),y (µm)\n", "y(μm),x(μm)\n" + YX),
        ("r,R\n", "R,r\n" + YX),
        ("x,y\n", "Run 2\n\ny;x\n" + YX.replace(",", ";")),
        ("x,y\n", ",y,x\n4,7.5,1.5\n9,8.5,2.5\n"),
        ("x,y\nm,m\n", "y,x\nm,m\n" + YX),
        ("# x,y\n", "# y x\n# kappa 0.5\n" + YX.replace(",", " ")),
        ("x,y\n", "# second run\ny,x\n" + YX),
        ("# k=1 seed=1\n", "# k=2 seed=1\n" + XY),
        ("first\n", "second\n" + XY),
        ("x,y\n", XY),
        ("", "x,y\n" + XY),
        ("x,y\n", ",0,1\n0,1.5,7.5\n1,2.5,8.5\n"),
        ("m,m\n", "m,m\n" + XY),
    ],
)
def test_files_get_the_first_ones_order(tmp_path, first, second):
    assert match(tmp_path, first + XY, second) == [POINTS, POINTS]


def test_three_columns_are_matched_through_a_cycle(tmp_path):
    for header, other in (("x,y,z", "y,z,x"), ("x,y,", "y,,x")):
        found = match(tmp_path, f"{header}\n1.5,2.5,3.5\n", f"{other}\n2.5,3.5,1.5\n")
        assert found == [[[1.5, 2.5, 3.5]]] * 2


@pytest.mark.parametrize("header", ["id,{},{}", "{},{}"], ids=["named index", "as R writes"])
def test_chosen_columns_are_matched_among_themselves(tmp_path, header):
    first = header.format("x", "y") + "\n1,1.5,7.5\n2,2.5,8.5\n"
    second = header.format("y", "x") + "\n1,7.5,1.5\n2,8.5,2.5\n"
    assert match(tmp_path, first, second, columns=[2, 3]) == [POINTS, POINTS]
    assert match(tmp_path, first, second, columns=[3, 2]) == [np.fliplr(POINTS).tolist()] * 2
    with pytest.raises(ValueError, match=r"a.csv has the columns \['x'\], but .*b.csv has \['y'\]"):
        match(tmp_path, first, second, columns=[2])


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        (("x,y\n", "x,z\n"), r"\['x', 'y'\], but .*b.csv has \['x', 'z'\].*--no-header"),
        (("x,y\n", "x,x\n"), "cannot be matched"),
        (("x,y\n", "y,x\n", ""), "c.csv has no column names"),
    ],
)
def test_unclear_names_are_refused_unless_headers_are_turned_off(tmp_path, headers, message):
    texts = [header + XY for header in headers]
    with pytest.raises(ValueError, match=message):
        match(tmp_path, *texts)
    assert match(tmp_path, *texts, header=False) == [POINTS] * len(texts)


def frames():
    frame = pd.DataFrame(CLOUD, columns=["x", "y"])
    return {1: frame, 2: frame[["y", "x"]]}


def write(folder, clouds):
    paths = {value: folder / f"{value}.csv" for value in clouds}
    for value, frame in clouds.items():
        frame.to_csv(paths[value], index=False)
    return paths


def command(out, paths, *flags):
    files = [f"--particles={value}={path}" for value, path in paths.items()]
    main(["train", "--out", str(out), "--steps", "2", "--width", "4", *files, *flags])


def digest(folder):
    return json.loads((folder / "settings.json").read_text())["particles"]


def test_the_command_paths_and_frames_all_give_the_run_of_ordered_arrays(tmp_path):
    run, paths = tmp_path / "run", write(tmp_path, frames())
    command(run, paths)
    np.testing.assert_allclose(load_run(run).sample(2, 500, 0).mean(0), [0, 100], atol=1)
    # A run with other particles would be refused.
    for particles in ({1: CLOUD, 2: CLOUD}, paths, frames()):
        assert len(train(run, TINY, particles=particles, progress=False)["loss"]) == 2


@pytest.mark.parametrize("names", [["y", "x"], ["u", "v"]])
def test_a_run_on_files_that_were_joined_by_position_resumes_only_from_arrays(tmp_path, names):
    run = tmp_path / "run"
    paths = write(tmp_path, frames() | {2: frames()[2].set_axis(names, axis=1)})
    by_position = {value: read_particles(path) for value, path in paths.items()}
    train(run, TINY, particles=by_position, progress=False)
    before, samples = digest(run), load_run(run).sample(2, 20, 0)
    (run / "metrics.json").unlink()
    with pytest.raises(SystemExit, match="the particles differ|cannot be matched"):
        command(run, paths)
    train(run, particles=by_position, progress=False)
    assert (run / "metrics.json").exists()
    assert np.array_equal(load_run(run).sample(2, 20, 0), samples)
    if names == ["u", "v"]:
        with pytest.raises(SystemExit, match="cannot be matched"):
            command(run, paths, "--overwrite")
        assert digest(run) == before
    else:
        command(run, paths, "--overwrite")
        assert digest(run) != before


def test_the_lightning_modules_match_frames():
    data = ParticleData(frames(), dict(reversed(frames().items())))
    for loader in (data.train_dataloader(), data.val_dataloader()):
        _, _, particles = next(iter(loader))
        np.testing.assert_allclose(particles.mean(1), [CLOUD.mean(0)] * 2, atol=1e-3)
    states = []
    for clouds in (frames(), {1: CLOUD, 2: CLOUD}):
        torch.manual_seed(0)
        model = DeepParticle([1, 2], [-4, 96], [4, 104], width=4, method=3)
        model.start_near(clouds)
        states.append(model.state_dict())
    torch.testing.assert_close(*states)
