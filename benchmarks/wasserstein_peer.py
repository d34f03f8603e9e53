"""Time the `wasserstein` package on the events in a file, for `batches.py`.

It needs NumPy 1, and so runs under the Python of an environment of its own.
"""

import json
import sys
import time

import numpy as np
import wasserstein

if __name__ == "__main__":
    arrays, emd, times = np.load(sys.argv[1]), wasserstein.EMD(), []
    problems = list(zip(*(arrays[name] for name in "axby"), strict=True))
    for _ in range(9):
        began = time.perf_counter()
        values = [emd(*problem) for problem in problems]
        times.append(time.perf_counter() - began)
    print(json.dumps([np.median(times), values]))
