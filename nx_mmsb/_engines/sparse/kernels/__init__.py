"""The sparse engine's inner loops, over float32 arrays.

A kernel writes only the rows that it is given, so chunks can run on any thread. Numba's cache
notices a change only in a kernel's own file, and `histories` inlines steps from `shares`.
"""
