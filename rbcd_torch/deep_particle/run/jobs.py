"""This module shares a run's independent jobs out among torch's threads."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from tqdm import tqdm

from ..._common.budget import Budget

_Result = TypeVar("_Result")


def run_jobs(jobs: Sequence[Callable[[], _Result]], title: str, progress: bool) -> list[_Result]:
    """Return the jobs' results in order. With `progress`, a bar with this title counts them."""
    with tqdm(total=len(jobs), desc=title, disable=not progress) as bar:

        def run_and_count(job: Callable[[], _Result], _: Budget) -> _Result:
            result = job()
            bar.update()
            return result

        return Budget(torch.get_num_threads()).map(run_and_count, jobs)
