"""The words of `Solution.route`, which tell the start, pricing and rule that a solve took."""

from .kernels import small

_START_NAMES = {
    small.MATCHED: "dense matching",
    small.SORTED: "sorted",
    small.GREEDY: "greedy",
    small.RESUMED: "warm",
    small.MATCHED_BY_LEVELS: "matching by levels",
    small.COARSE_TO_FINE: "coarse to fine",
}


def describe(start: str, priced_by: str, rule_name: str) -> str:
    """Name the way that a solve went, as `Solution.route` does."""
    return f"start: {start}; pricing: {priced_by}; rule: {rule_name}"


def describe_rule(method: str, priced: bool, swept: bool = False) -> str:
    """Describe the working sets of a solve. `swept` tells whether it has used blocks."""
    if not priced:
        return f"{method} as published"
    if swept:
        return f"{method} with priced arcs and blocks"
    return f"{method} with priced arcs"


def describe_kernel_solve(start: int, priced_by: str, method: str) -> str:
    """Describe a solve by one kernel, which numbers its starts as `small.py` does."""
    if start == small.BOUNDED:
        return describe("dense matching", "products", "shortest paths on lower bounds")
    if start == small.SORTED:
        return describe(_START_NAMES[start], priced_by, "the monotone plan, in one kernel")
    if priced_by == "index":
        return describe(_START_NAMES[start], priced_by, f"{method} without draws, in one kernel")
    return describe(_START_NAMES[start], priced_by, f"{method} on all arcs, in one kernel")
