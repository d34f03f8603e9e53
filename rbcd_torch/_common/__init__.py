"""What the solver, the losses and the application all need. It imports none of them.

`arrays` has the array types, `checks` the checks of arguments, and `budget` the threads, time and
memory of a solve. `dynamo` and `no_graph` keep torch's compiler and autocast out of our calls.
`devices` moves tensors to and from a GPU, `progress` is a progress bar, and `public` lets pickles
outlive a release.
"""
