"""Time `gather=True` on two ranks of one thread each, beside one such rank with all the points."""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from rbcd_torch import W2Loss

from . import workloads
from .common import figure, require_equal, table


def _memory(field: str) -> float:
    return int(Path("/proc/self/status").read_text().partition(field)[2].split()[0]) * 1024 / 1e9


def _rank(rank: int, ranks: int, meeting: str, n: int) -> tuple[float, float, float]:
    """Give the best time of a step, its value, and the GB that it adds to the process's peak."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{meeting}", world_size=ranks, rank=rank)
    clouds = workloads.noise_to_patches(np.random.default_rng(0), n)
    x, y = (torch.from_numpy(cloud).chunk(ranks)[rank].clone() for cloud in clouds)
    del clouds
    loss, times = W2Loss(squared=True, warm_start=False, gather=ranks > 1), []
    loss(x[:600], y[:600])
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = _memory("VmRSS:")
    for _ in range(3):
        dist.barrier()
        start = time.perf_counter()
        torch.autograd.grad(value := loss(x.requires_grad_(), y), x)
        times.append(time.perf_counter() - start)
    dist.destroy_process_group()
    return min(times), value.item(), _memory("VmHWM:") - before


def _step(ranks: int, n: int) -> tuple[float, float, float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(ranks, multiprocessing.get_context("spawn")) as pool,
    ):
        jobs = [pool.submit(_rank, rank, ranks, f"{folder}/meeting", n) for rank in range(ranks)]
        seconds, value, memory = np.max([job.result() for job in jobs], axis=0)
    return seconds, value, memory


def _row(n: int) -> list[str]:
    (alone, expected, whole), (shared, value, part) = _step(1, n), _step(2, n)
    require_equal("two ranks", value, expected, 1e-6)
    times = f"{figure(alone)} s, {whole:.2f} GB", f"{figure(shared)} s, {part:.2f} GB"
    return [f"{n:,} x 3072", *times, figure(alone / shared)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 6000, 16_384])
    header = ["Noise to photo patches", "One rank", "Each of two ranks", "Ratio"]
    table(header, map(_row, parser.parse_args().sizes))
