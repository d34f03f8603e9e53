"""Which of the user's arguments names the demand on the marginals."""

from typing import Any

from .penalised import Penalised
from .unbalanced import Unbalanced
from .unmatched import Unmatched


def chosen_penalty(
    mass: Any, unmatched: Any, unbalanced: Any
) -> tuple[type[Penalised], Any] | None:
    """Give the kind of penalty and its argument, if there is one."""
    if unmatched is None and unbalanced is None:
        return None
    arguments = {"mass": mass, "unmatched": unmatched, "unbalanced": unbalanced}
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} exclude one another: give only one of them")
    return (Unbalanced, unbalanced) if unmatched is None else (Unmatched, unmatched)
