"""The one descent loop (`loop`), the rules that draw its working sets, and its iterates.

An iterate is priced (`basis`), as published (`published`) or a general LP (`linear`). Their
subproblems go to the simplex kernel or to `highs`.
"""
