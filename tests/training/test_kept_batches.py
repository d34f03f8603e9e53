import pickle

import pytest
import pytorch_lightning as pl
import torch
from lightning_fabric import Fabric
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from rbcd_torch import W2Loss
from rbcd_torch.training import KeptBatches, WassersteinMetric

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def test_each_batch_and_its_noise_repeat_and_each_epoch_draws_anew(rng):
    loader = DataLoader(torch.arange(10.0), 4, shuffle=True)
    kept = pickle.loads(pickle.dumps(KeptBatches(loader, 3, torch.randn_like)))
    first, second = ([(z.tolist(), y.tolist()) for z, y in kept] for _ in range(2))
    assert len(first) == len(kept) == 9
    assert first[0::3] == first[1::3] == first[2::3]
    assert sorted(point for _, y in first[::3] for point in y) == list(range(10))
    assert len({draw for z, _ in first + second for draw in z}) == 20
    assert [y for _, y in first] != [y for _, y in second]


def test_groups_repeat_together_with_their_noise():
    kept = KeptBatches(range(5), 2, lambda _: torch.rand(()).item(), group=2)
    noise, batches = zip(*kept, strict=True)
    assert batches == (0, 1, 0, 1, 2, 3, 2, 3, 4, 4) and len(kept) == 10
    assert len(set(zip(noise, batches, strict=True))) == len(set(noise)) == 5
    with pytest.raises(ValueError, match="group must be an integer of at least 1"):
        KeptBatches([], group=0)


def test_fabric_sets_it_up_as_any_loader():
    kept = KeptBatches(DataLoader(torch.arange(4), 2), 2)
    batches = Fabric(accelerator="cpu", devices=1).setup_dataloaders(kept)
    assert [batch.tolist() for batch in batches] == [[0, 1], [0, 1], [2, 3], [2, 3]]


class Recorder(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.metric = WassersteinMetric(p=1)
        self.seen = []

    def training_step(self, batch):
        self.seen.append(batch.tolist())
        self.metric(batch, batch + self.global_step)
        self.log("w1", self.metric, on_step=True, on_epoch=False)
        return self.weight * batch.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")
@pytest.mark.parametrize("stop", [3, 4, 9])
def test_a_stateful_loader_resumes_in_lightning_at_the_very_step(tmp_path, stop):
    def fit(steps, checkpoint=None):
        torch.manual_seed(0 if checkpoint is None else 1)
        kept = KeptBatches(StatefulDataLoader(torch.arange(20.0), 4, shuffle=True), 2, group=2)
        model = Recorder()
        trainer = pl.Trainer(max_steps=steps, devices=1, **QUIET)
        trainer.fit(model, kept, ckpt_path=checkpoint)
        assert trainer.callback_metrics["w1"] == steps - 1
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return model.seen

    assert fit(stop) + fit(10, tmp_path / f"{stop}.ckpt") == fit(10)
    assert not hasattr(KeptBatches(DataLoader([1])), "state_dict")


def test_a_stream_is_read_only_as_needed_and_has_no_length():
    stream = iter(range(5))
    kept = KeptBatches(stream, 2)
    batches = iter(kept)
    assert [next(batches) for _ in range(3)] == [0, 0, 1]
    assert next(stream) == 2
    with pytest.raises(TypeError, match="len"):
        len(kept)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([], 0), ValueError, "times must be an integer of at least 1"),
        (([], 2.5), ValueError, "times must be an integer"),
        (([], 2, torch.ones(2)), TypeError, "noise must be a function of the batch"),
        ((3,), TypeError, "loader must be an iterable"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        KeptBatches(*arguments)


class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)
        self.loss = W2Loss()
        self.metric = WassersteinMetric()

    def training_step(self, batch):
        return self.loss(self.layer(batch[0]), batch[1])

    def validation_step(self, batch):
        self.metric.update(batch[1] + torch.tensor([3.0, 4.0], device=self.device), batch[1])
        self.log("w2", self.metric)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def test_lightning_trains_warm_and_logs_the_metric(rng):
    loader = DataLoader(torch.rand(800, 2), 400, shuffle=True)
    kept = KeptBatches(loader, 5, torch.randn_like)
    model = Model()
    trainer = pl.Trainer(max_epochs=2, devices=1, **QUIET)
    trainer.fit(model, kept, KeptBatches(loader, 1, torch.randn_like))
    assert model.loss.warm_stats()[:2] == (20, 16)
    assert trainer.callback_metrics["w2"].item() == pytest.approx(5)


def test_two_ranks_get_their_own_data_and_noise_and_one_metric(python, tmp_path):
    printed = python(
        "-m", "tests.ranks", "tests.training.two_ranks", 2, tmp_path, GLOO_SOCKET_IFNAME="lo"
    )
    assert printed.count("agrees") == 2


def test_only_the_training_module_loads_torchmetrics_and_neither_loads_lightning(python):
    show = "print(sorted({'torchmetrics', 'pytorch_lightning'} & set(sys.modules)))"
    printed = python("-c", f"import sys, rbcd_torch; {show}; import rbcd_torch.training; {show}")
    assert printed.splitlines()[:2] == ["[]", "['torchmetrics']"]
