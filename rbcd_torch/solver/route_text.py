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


def describe_kernel_solve(start: int, given: bool, method: str) -> str:
    """Describe a solve by the small-problem kernel, which numbers its starts.

    `given` tells whether the costs came as a matrix, rather than from points.
    """
    names = {MATCHED: "dense matching", SORTED: "sorted", GREEDY: "greedy", RESUMED: "warm"}
    priced_by = "matrix" if given else "rows"
    if start == BOUNDED:
        return describe("dense matching", "products", "shortest paths on lower bounds")
    if start == SORTED:
        return describe(names[start], "line", "the monotone plan, in one kernel")
    return describe(names[start], priced_by, f"{method} on all arcs, in one kernel")
