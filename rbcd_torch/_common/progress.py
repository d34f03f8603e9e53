"""A progress bar that costs nothing, not even an import, unless it is shown."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    total: int | None, unit: str, shown: bool
) -> Iterator[Callable[[int], object] | None]:
    """Give a function that counts more units as done, or None if there is no bar."""
    if not shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
