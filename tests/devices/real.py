"""What the simulated device cannot show: the compiler, autocast's casts, streams and NCCL."""

import torch
from torch.testing import assert_close

from rbcd_torch import W2Loss, optimal_pairs, w2_distance

from ..loss.test_traced import CALLS, draw, with_gradients

#: The points of the first travel to the CPU, and those of the second stay on the device.
DIMENSIONS = (2, 500)


def check_whole_graphs(device):
    for loss, shapes in CALLS.values():
        torch.compiler.reset()
        leaves = [
            leaf.detach().to(device).requires_grad_() for leaf in draw(*shapes, dtype=torch.float32)
        ]
        compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="aot_eager")
        assert_close(with_gradients(compiled, leaves), with_gradients(loss, leaves))


def check_compiled_training(device, mode):
    """The mode "reduce-overhead" records CUDA graphs, which cannot hold a solve."""
    for d in DIMENSIONS:
        torch.compiler.reset()
        model = torch.nn.Linear(d, d, device=device)

        def step(loss, noise, target, model=model):
            j = optimal_pairs(noise, target)[1]
            return loss(model(noise), target[j] + 1)

        compiled = torch.compile(step, fullgraph=True, mode=mode)
        loss = W2Loss()
        for _ in range(5):
            batch = torch.randn(2, 100, d, device=device).unbind()
            values = compiled(loss, *batch), step(W2Loss(), *batch)
            found, expected = ((v, torch.autograd.grad(v, model.weight)) for v in values)
            assert_close(found, expected, rtol=1e-4, atol=1e-4)


def check_autocast(device):
    """Autocast rounds neither a product on the device nor the loss."""
    for d in DIMENSIONS:
        for dtype in (torch.float16, torch.bfloat16):
            x, y = torch.randn(2, 60, d, device=device).add(100).unbind()
            expected = with_gradients(w2_distance, [x.requires_grad_(), y.requires_grad_()])
            with torch.autocast(device.type, dtype):
                assert_close(with_gradients(w2_distance, [x, y]), expected, rtol=0, atol=0)


def check_side_stream(device):
    """A call reads what its own stream is still computing, also from its threads."""
    for d in DIMENSIONS:
        x, y = torch.randn(2, 4, 600, d, device=device).unbind()
        expected = with_gradients(w2_distance, [(x + 1).requires_grad_(), y.requires_grad_()])
        busy = torch.randn(4096, 4096, device=device)
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            for _ in range(30):
                busy = (busy @ busy).tanh()
            late = x + 1 + 0 * busy[0, 0]
            assert_close(with_gradients(w2_distance, [late.requires_grad_(), y]), expected)
