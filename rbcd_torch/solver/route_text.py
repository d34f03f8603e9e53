"""The words of `Solution.route`, which tell the start, pricing and rule that a solve took."""

from .kernels.small import BOUNDED, GREEDY, MATCHED, RESUMED, SORTED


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
    """Describe a solve by the small-problem kernel, which numbers its starts.

    The costs are those of a "matrix", a "line", a "circle" or other "rows" of points.
    """
    names = {MATCHED: "dense matching", SORTED: "sorted", GREEDY: "greedy", RESUMED: "warm"}
    if start == BOUNDED:
        return describe("dense matching", "products", "shortest paths on lower bounds")
    if start == SORTED:
        return describe(names[start], priced_by, "the monotone plan, in one kernel")
    return describe(names[start], priced_by, f"{method} on all arcs, in one kernel")
