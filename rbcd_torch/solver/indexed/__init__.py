"""One kernel solves a balanced problem between points that have an index, and holds no GIL.

It strings together the kernels that the driver calls one by one. It has nothing that only larger
problems, other costs or limits need: no threads, blocks, pieces, shortest paths or draws.

- `whole` is the kernel. `sides` reads the user's points for it, and gives them their duals.
- `warm` resumes from the last solve. `matched` starts an assignment cold, and `coarse` any other.
- `descent` pivots and prices, and `costs` answers it through the index.

An argument `weighted` is True, or None for a batch without weights whose n equal its m. The code
for weights is then not compiled. What these files import from `route.py` is compiled into them.
"""
