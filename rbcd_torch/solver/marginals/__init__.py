"""What a problem demands of its plan's row sums and column sums.

`base` is the exact demand, and what the driver asks of any other. `partial` is `mass=`,
`unmatched` and `unbalanced` are the arguments of those names, and `penalised` is what those two
share. `named` tells which one the user has asked for. `common_mass` shrinks an exact W1 problem.
"""
