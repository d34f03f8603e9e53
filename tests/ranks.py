"""Run `MODULE.check(rank, PATH)` on several ranks: `python -m tests.ranks MODULE COUNT PATH`.

The ranks are forked from one server, so the module's imports take their seconds only once.
"""

import importlib
import multiprocessing.connection
import sys
from pathlib import Path


def run_rank(module, rank, path):
    importlib.import_module(module).check(rank, Path(path))


if __name__ == "__main__":
    module, count, path = sys.argv[1:]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([module])
    ranks = [context.Process(target=run_rank, args=(module, k, path)) for k in range(int(count))]
    for process in ranks:
        process.start()
    running = {process.sentinel: process for process in ranks}
    while running:
        for sentinel in multiprocessing.connection.wait(running):
            process = running.pop(sentinel)
            process.join()
            if process.exitcode:  # The others would wait for it.
                for other in ranks:
                    other.kill()
                sys.exit(f"rank {ranks.index(process)} has failed")
