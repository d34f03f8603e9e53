"""Where a descent begins: one file for each kind of start. `cold` builds the one that the route
names, and `warm` reuses an earlier solve. A start is a guess, so it changes the time alone.
"""
