"""Two gloo processes on loopback, for `test_kept_batches.py`."""

import copy
import itertools
import os
import warnings

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from lightning_fabric import Fabric
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, SubsetRandomSampler
from torchdata.stateful_dataloader import StatefulDataLoader

from rbcd_torch import W2Loss, w2_distance
from rbcd_torch.training import KeptBatches, WassersteinMetric

from ..certificate import cost_matrix
from ..references import by_pot

POINTS = torch.arange(24.0)


def from_both(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def one_pass(kept):
    batches = [batch.reshape(-1).tolist() for batch in kept]
    assert len(batches) == len(kept)
    return [point for batch in batches for point in batch]


def check_loaders(rank):
    torch.manual_seed(rank)
    shuffled = [
        DataLoader(POINTS, 5, shuffle=True),
        DataLoader(POINTS, None, shuffle=True),
        DataLoader(POINTS, 5, sampler=SubsetRandomSampler(range(24))),
        DataLoader(POINTS, 5, shuffle=True, generator=torch.Generator().manual_seed(rank)),
        StatefulDataLoader(POINTS, 4, shuffle=True),
        # A forked worker can deadlock on an interpreter lock that one of gloo's threads held.
        DataLoader(
            POINTS, 5, True, num_workers=1, persistent_workers=True, multiprocessing_context="spawn"
        ),
    ]
    for loader in shuffled:
        assert len(torch.cat([batch.reshape(-1) for batch in loader])) == 24
        kept = KeptBatches(loader, 1)
        epochs = [from_both(one_pass(kept)) for _ in range(2)]
        assert all(sorted(first + second) == POINTS.tolist() for first, second in epochs)
        assert set(epochs[0][rank]) != set(epochs[1][rank])
        kept.set_epoch(0)
        assert one_pass(kept) == epochs[0][rank]

    assert one_pass(KeptBatches(DataLoader(POINTS[:5], 2), 1)) == [[0, 2, 4], [1, 3, 0]][rank]
    grouped = DataLoader(POINTS, batch_sampler=[[0, 1], [2], [3, 4, 5]])
    assert one_pass(KeptBatches(grouped, 1)) == [[0, 1, 3, 4, 5], [2, 0, 1]][rank]
    assert one_pass(KeptBatches(DataLoader(POINTS, 5), 1, shard=False)) == POINTS.tolist()
    sampler = DistributedSampler(POINTS)
    kept = KeptBatches(DataLoader(POINTS, 5, sampler=sampler), 1)
    kept.set_epoch(3)
    assert sampler.epoch == 3
    assert one_pass(kept) == list(sampler)


def check_endless_and_stateful_loaders(rank):
    def endless():
        while True:
            yield from torch.randperm(24).tolist()

    kept = KeptBatches(DataLoader(POINTS, 12, sampler=endless()), 1)
    for batch in itertools.islice(kept, 100):
        assert sorted(sum(from_both(batch.tolist()), [])) == POINTS.tolist()

    whole, resumed = (KeptBatches(StatefulDataLoader(POINTS, 3, True), 2) for _ in range(2))
    one_pass(whole)
    steps = iter(whole)
    assert len(list(itertools.islice(steps, 3))) == 3
    resumed.load_state_dict(from_both(whole.state_dict())[0])
    assert torch.equal(torch.cat(list(resumed)), torch.cat(list(steps)))


def check_fabric(rank):
    fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2, plugins=LightningEnvironment())
    fabric.launch()
    loader = DataLoader(POINTS, 4, shuffle=True)
    alone, kept = fabric.setup_dataloaders(loader, KeptBatches(loader, 1))
    for each in (alone, kept, KeptBatches(alone, 1)):
        epochs = [from_both(one_pass(each)) for _ in range(2)]
        assert all(sorted(first + second) == POINTS.tolist() for first, second in epochs)
        assert set(epochs[0][rank]) != set(epochs[1][rank])


def check_metric_after_errors(rank):
    x, y = POINTS[:8].half(), POINTS[:8].flip(0).half() ** 2
    metric = WassersteinMetric(debias=True)
    if rank:
        with pytest.raises(ValueError, match="at least 2 points"):
            metric(x[:1], y[:1])
    metric.update(x[4 * rank :][:4], y[4 * rank :][: 4 - rank])
    with pytest.raises(ValueError, match="equally large"):
        metric.compute()
    metric.update(x[:0], y[7 : 7 + rank])
    with torch.autocast("cpu", torch.bfloat16):
        assert metric.compute() == w2_distance(x, y, debias=True)

    metric = WassersteinMetric(p=1, dist_sync_on_step=True)
    assert metric([4.0 * rank], [0.0], [3.0] if rank else None) == 3 == metric.compute()


def check_metric(rank):
    torch.manual_seed(0)
    x = torch.randn(50, 3).double()
    y = torch.randn(40, 3).double()
    expected = by_pot(cost_matrix(x, y)) ** 0.5
    metric = WassersteinMetric()
    with torch.inference_mode():
        metric.update(x.split([13, 37])[rank], y.split([40, 0])[rank])
        assert metric.compute().item() == pytest.approx(expected)

    metric.reset()
    for pair in zip(x.split(10), y.split(8), strict=True) if rank else ():
        metric.update(*pair)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*was called before the ``update``")
        assert metric.compute().item() == pytest.approx(expected)

    metric.reset()
    metric.update(x[:, rank:], y[:, rank:])
    with pytest.raises(ValueError, match="one rank.*same dimension"):
        metric.compute()


def check_debias(rank):
    torch.manual_seed(0)
    alone = torch.nn.Linear(2, 3).double()
    shared = DistributedDataParallel(copy.deepcopy(alone))
    z = torch.randn(51, 2).double()
    y = torch.randn(51, 3).double()
    own_z = z.split([13, 38])[rank]
    own_y = y.split([51, 0])[rank]
    loss = W2Loss(gather=True, debias=True)
    found = loss(shared(own_z), own_y)
    expected = w2_distance(alone(z), y, debias=True)
    (found + expected).backward()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(shared.module.weight.grad, alone.weight.grad)
    with pytest.raises(ValueError, match="weights.*on rank 1"):
        loss(y, y, torch.ones(51) if rank else None)


class Recorder(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.metric = WassersteinMetric(p=1)
        self.steps = {}

    def training_step(self, batch):
        self.steps.setdefault(self.current_epoch, []).append([part.tolist() for part in batch])
        return self.weight * batch[1].sum()

    def validation_step(self, batch):
        self.metric.update(batch, torch.zeros_like(batch))
        self.log("w1", self.metric)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def fit(epochs, checkpoint=None):
    pl.seed_everything(0, workers=True)
    loader = DataLoader(POINTS, 4, True, generator=torch.Generator().manual_seed(dist.get_rank()))
    kept = KeptBatches(loader, 2, torch.randn_like)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        plugins=LightningEnvironment(),
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    model = Recorder()
    validation = KeptBatches([POINTS.split([5, 19])[dist.get_rank()]], 1)
    trainer.fit(model, kept, validation, ckpt_path=checkpoint)
    assert kept.loader.worker_init_fn is not None
    return trainer, model.steps


def check_lightning(rank, folder):
    trainer, steps = fit(3)
    assert trainer.callback_metrics["w1"].item() == pytest.approx(11.5)
    points = {}
    for epoch, batches in steps.items():
        assert len(batches) == 6
        assert batches[0::2] == batches[1::2]
        points[epoch] = [point for _, batch in batches[::2] for point in batch]
        assert sorted(sum(from_both(points[epoch]), [])) == POINTS.tolist()
    assert len({frozenset(own) for own in points.values()}) == 3
    noise = [draw for batches in steps.values() for draws, _ in batches for draw in draws]
    assert len(set(sum(from_both(noise), []))) == 3 * 24

    fit(2)[0].save_checkpoint(folder / "two.ckpt")
    resumed = fit(3, folder / "two.ckpt")[1]
    assert [batch for _, batch in resumed[2]] == [batch for _, batch in steps[2]]


def check(rank, folder):
    # With LOCAL_RANK set, Lightning starts no processes, and it uses the group that it finds.
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", world_size=2, rank=rank)
    check_loaders(rank)
    check_endless_and_stateful_loaders(rank)
    check_metric(rank)
    check_metric_after_errors(rank)
    check_debias(rank)
    check_lightning(rank, folder)
    check_fabric(rank)
    print(f"rank {rank} agrees")
    dist.destroy_process_group()
