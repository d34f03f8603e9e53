"""What a problem demands of its plan's row sums and column sums.

`base` is the interface. Each other file is one kind of demand, and says how balanced solves meet
it. `penalised` is what `unmatched` and `unbalanced` share.
"""
