"""What the solver, the losses and the application all need. It imports none of them.

`arrays` has the array types, and `checks` the checks of arguments. `budget` has the threads, time
and memory of a solve, and `memory` the limit of the process. `dynamo` and `no_graph` keep torch's
compiler and autocast out of our calls, and `functorch` tells of its transforms. `devices` moves
tensors to and from a GPU, `progress` is a progress bar, and `public` lets pickles last.
"""
