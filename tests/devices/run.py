"""Check the calls on one kind of device: `python -m tests.devices.run KIND [PART OF A NAME ...]`.

It needs a process of its own, since a simulated device cannot be removed.
"""

import contextlib
import sys
import tomllib
import traceback
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..loss.test_combinations import (
    COMBINATIONS,
    DEBIASED_COMBINATIONS,
    TRACED_COMBINATIONS,
    check_combination,
    check_debiased_combination,
    check_traced_combination,
)
from . import products, ranks, real, trainers, transfers
from .calls import CALLS
from .tensors import Tensors


class Kind(NamedTuple):
    device: str
    widest: torch.dtype
    #: Whether torch's factories make their tensors on the device.
    is_default: bool = False
    #: The seeds of the combination test. The simulated kinds share them out, which saves time.
    seeds: range = range(COMBINATIONS)


KINDS = {
    "simulated-cuda": Kind("sim:0", torch.float64, seeds=range(0, COMBINATIONS, 3)),
    "simulated-mps": Kind("sim:0", torch.float32, seeds=range(1, COMBINATIONS, 3)),
    "simulated-default": Kind("sim:0", torch.float32, True, seeds=range(2, COMBINATIONS, 3)),
    "cuda": Kind("cuda:0", torch.float64),
    "cuda-default": Kind("cuda:0", torch.float64, is_default=True),
    "mps": Kind("mps:0", torch.float32),
    "mps-default": Kind("mps:0", torch.float32, is_default=True),
}


def flatten(value):
    if isinstance(value, dict):
        return flatten(list(value.values()))
    if isinstance(value, list | tuple):
        return [item for part in value for item in flatten(part)]
    return [value]


def outputs_and_gradients(call, t):
    outputs = flatten(call(t))
    in_graph = [output for output in outputs if getattr(output, "requires_grad", False)]
    if not in_graph:
        return outputs, []
    seeds = [torch.ones_like(output) for output in in_graph]
    return outputs, torch.autograd.grad(in_graph, t.leaves, seeds, allow_unused=True)


def assert_same(found, expected, widest):
    if expected is None or isinstance(expected, str):
        assert found == expected
    elif isinstance(expected, torch.Tensor):
        assert found.layout == expected.layout
        expected = expected.detach().to_dense()
        if expected.dtype == torch.float64 and not found.is_cpu:
            expected = expected.to(widest)
        tolerance = max(1e-4, torch.finfo(found.dtype).eps) if found.is_floating_point() else 0
        found = found.detach().cpu().to_dense()
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def default_device(kind):
    return torch.device(kind.device) if kind.is_default else contextlib.nullcontext()


def compare_with_cpu(call, kind):
    expected = outputs_and_gradients(call, Tensors("cpu", kind.widest))
    with default_device(kind):
        found = outputs_and_gradients(call, Tensors(kind.device, kind.widest))
    devices = {output.device for output in found[0] if isinstance(output, torch.Tensor)}
    assert devices <= {torch.device(kind.device)}, f"the results are on {devices}"
    for one, other in zip(flatten(found), flatten(expected), strict=True):
        assert_same(one, other, kind.widest)


def run_under_default(kind, check):
    with default_device(kind):
        check()


def checks_for(kind):
    device = torch.device(kind.device)
    calls = CALLS | {"gather": ranks.gathered_calls}
    calls["DeepParticle, corrected"] = trainers.sample_corrected
    for method in (1, 3):
        calls[f"DeepParticle, method {method}"] = partial(trainers.fit_and_sample, method=method)
    calls["DeepParticle, two parameters"] = partial(
        trainers.fit_and_sample, method=3, values=trainers.PAIRS
    )
    others = {
        "group without the CPU": partial(ranks.check_group_without_cpu, device),
        "ParticleData": partial(trainers.check_batches, device, kind.widest),
        "train": partial(trainers.check_resuming, device),
        "train, two parameters": partial(trainers.check_resuming, device, trainers.PAIRS),
    }
    for seed in kind.seeds:
        others[f"combination {seed}"] = partial(check_combination, seed, device, kind.widest)
        if seed < DEBIASED_COMBINATIONS:
            check = partial(check_debiased_combination, seed, device, kind.widest)
            others[f"debiased combination {seed}"] = check
        if seed < TRACED_COMBINATIONS:
            check = partial(check_traced_combination, seed, device, kind.widest)
            others[f"traced combination {seed}"] = check
    if not kind.is_default:  # torch's own DataLoader cannot shuffle under a default device.
        others["Lightning example"] = partial(trainers.check_lightning_example, device)
    if device.type == "sim":
        others |= transfers.CHECKS
    else:
        others["whole graphs"] = partial(real.check_whole_graphs, device)
        others["autocast's casts"] = partial(real.check_autocast, device)
    if device.type == "cuda":
        calls["gather, NCCL"] = partial(ranks.gathered_calls, backend="nccl")
        others["side stream"] = partial(real.check_side_stream, device)
        for mode in ("default", "reduce-overhead"):
            others[f"compiled training, {mode}"] = partial(
                real.check_compiled_training, device, mode
            )
    if kind.widest == torch.float64:
        others["exact products"] = partial(products.check_exactness, device)
    if device.type == "sim" and kind.widest == torch.float64:
        others["transfers of images"] = transfers.check_images
    checks = {name: partial(compare_with_cpu, call, kind) for name, call in calls.items()}
    return checks | {
        name: partial(run_under_default, kind, check) for name, check in others.items()
    }


def filter_warnings_as_pytest():
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))
    for rule in project["tool"]["pytest"]["ini_options"]["filterwarnings"]:
        action, _, details = rule.partition(":")
        warnings.filterwarnings(action, details.partition(":")[0])


def main(kind_name, *wanted):
    kind = KINDS[kind_name]
    if kind.device == "sim:0":
        from . import simulated

        simulated.lacks.update({torch.float64} - {kind.widest})
    filter_warnings_as_pytest()
    checks = checks_for(kind)
    names = [name for name in checks if not wanted or any(part in name for part in wanted)]
    failed = []
    for name in names:
        try:
            checks[name]()
        except Exception:
            failed.append(name)
            print(f"--- {name}\n{traceback.format_exc(-6)}", flush=True)
    print(f"{len(names) - len(failed)} of {len(names)} checks passed")
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
