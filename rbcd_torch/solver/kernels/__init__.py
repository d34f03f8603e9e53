"""The compiled hot loops. They take plain arrays, release the GIL and check nothing."""
