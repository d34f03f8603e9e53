"""Check the calls on one kind of device: `python -m tests.devices.run KIND [PART OF A NAME ...]`.

It needs a process of its own, since a simulated device cannot be removed.
"""

import contextlib
import sys
import traceback
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .calls import CALLS
from .tensors import Tensors


class Kind(NamedTuple):
    device: str
    widest: torch.dtype
    #: Whether torch's factories make their tensors on the device.
    is_default: bool = False


KINDS = {
    "simulated-cuda": Kind("sim:0", torch.float64),
    "simulated-mps": Kind("sim:0", torch.float32),
    "simulated-default": Kind("sim:0", torch.float32, is_default=True),
    "cuda": Kind("cuda:0", torch.float64),
    "cuda-default": Kind("cuda:0", torch.float64, is_default=True),
    "mps": Kind("mps:0", torch.float32),
    "mps-default": Kind("mps:0", torch.float32, is_default=True),
}


def flatten(value):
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


def assert_same(found, expected):
    if expected is None:
        assert found is None
    elif isinstance(expected, torch.Tensor):
        assert found.layout == expected.layout
        expected = expected.detach().to_dense()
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
        assert_same(one, other)


def checks_for(kind):
    return {name: partial(compare_with_cpu, call, kind) for name, call in CALLS.items()}


def main(kind_name, *wanted):
    kind = KINDS[kind_name]
    if kind.device == "sim:0":
        from . import simulated

        simulated.lacks.update({torch.float64} - {kind.widest})
    warnings.simplefilter("error")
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
