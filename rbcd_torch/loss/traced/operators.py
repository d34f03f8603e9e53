"""Registering an operator, whose options travel as text."""

import ast
import re
from collections.abc import Callable
from typing import Any

import torch

#: An operator that waits for the CPU must stay out of CUDA graphs. Old releases lack the tag.
_TAGS: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe"):
    _TAGS["tags"] = (torch.Tag.cudagraph_unsafe,)


def register(
    name: str, run: Callable[..., Any], fake: Callable[..., Any], vmap: Callable[..., Any]
) -> Any:
    """Make `torch.ops.rbcd_torch.<name>`, from its work, its shapes, and its rule for `vmap`."""
    operator = torch.library.custom_op(f"rbcd_torch::{name}", run, mutates_args=(), **_TAGS)
    operator.register_fake(fake)
    if hasattr(operator, "register_vmap"):  # It came with torch 2.5.
        operator.register_vmap(vmap)
    return operator


def read_options(text: str) -> dict[str, Any]:
    """Read the `repr` of a dict of plain values. Python has no literal for infinity."""
    return ast.literal_eval(re.sub(r"\binf\b", "1e999", text))
