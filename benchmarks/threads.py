"""What a second thread gains on a batch, beside what a second process gains in the same run."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from rbcd_torch import w2_distance

from . import workloads
from .common import Rows, figure, require_equal, table

BATCHES = {32: 2048, 256: 128, 500: 32, 1000: 16, 4000: 8}


def _rate(n: int, threads: int) -> tuple[float, float]:
    """Steps in a second, forward and backward, and the loss."""
    torch.set_num_threads(threads)
    clouds = workloads.PLANES["normal to uniform"](np.random.default_rng(0), *[BATCHES[n] * n] * 2)
    x, y = (torch.from_numpy(cloud).float().view(-1, n, 2).requires_grad_() for cloud in clouds)
    began, steps = time.perf_counter(), 0
    while time.perf_counter() < began + 0.7:
        (loss := w2_distance(x, y.detach())).backward()
        steps += 1
    return steps / (time.perf_counter() - began), loss.item()


def rows() -> Rows:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        for n, count in BATCHES.items():
            gains = []
            for _ in range(5):
                both = sum(
                    job.result()[0] for job in [p.submit(_rate, n, 1) for p in (first, second)]
                )
                (one, value), (two, again) = (first.submit(_rate, n, k).result() for k in (1, 2))
                require_equal("two threads", again, value)
                gains.append((two / one, both / one))
            threads, processes = np.median(gains[1:], axis=0)
            yield [
                f"{count} problems, n = {n}",
                figure(threads),
                figure(processes),
                f"{threads / processes:.0%}",
            ]


if __name__ == "__main__":
    table(["Batch", "Gain of two threads", "Of two processes", "Share"], rows())
