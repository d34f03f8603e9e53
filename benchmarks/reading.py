"""Reading a million particles from text, beside `np.loadtxt` on the same numbers."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from rbcd_torch.deep_particle import read_particles

from .common import table, timed

#: Each format has the form of a number, the delimiter and the decimal mark.
_FORMATS = {
    "NumPy's": ("%.18e", " ", "."),
    "CSV": ("%.6f", ",", "."),
    "CSV with decimal commas": ("%.6f", ";", ","),
}


def _rows(path: Path) -> Iterator[list[str]]:
    points = np.random.default_rng(0).normal(size=(1_000_000, 3))
    for name, (form, delimiter, mark) in _FORMATS.items():
        np.savetxt(path, points, form, delimiter)
        peer, expected = timed(partial(np.loadtxt, path, delimiter=delimiter))
        path.write_text(path.read_text().replace(".", mark))
        ours, found = timed(partial(read_particles, path))
        np.testing.assert_array_equal(found, expected)
        tracemalloc.start()
        read_particles(path)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield [name, f"{ours / peer:.2f}", f"{peak / points.nbytes:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        header = ["Format", "Time over loadtxt's", "Peak memory over the array's"]
        table(header, _rows(Path(folder, "particles.txt")))
