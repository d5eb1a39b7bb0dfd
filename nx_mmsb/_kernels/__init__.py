"""The compiled inner loops. `kernels.h` and `sampler.h` say what each takes."""

import numpy as np

from nx_mmsb._kernels.border import CONSTANTS, LANES, Kernel, Record, padded
from nx_mmsb._types import Array

__all__ = ["LANES", "Record", "padded"]

SMALL, ENOUGH_ROLES = CONSTANTS["SMALL"], CONSTANTS["ENOUGH_ROLES"]
LEAST_SHARE, MEAN_SPREAD = CONSTANTS["LEAST_SHARE"], CONSTANTS["MEAN_SPREAD"]
STRIDE, ALPHA_STEPS = CONSTANTS["STRIDE"], int(CONSTANTS["ALPHA_STEPS"])

multiply = Kernel("multiply")
move_nodes = Kernel("move_nodes")

sweep = Kernel("sweep")
tally = Kernel("tally")
revise = Kernel("revise")
relist = Kernel("relist")

draw_memberships = Kernel("draw_memberships")
draw_changes = Kernel("draw_changes")
draw_alpha = Kernel("draw_alpha")
count_roles = Kernel("count_roles")
draw_roles = Kernel("draw_roles")
draw_tables = Kernel("draw_tables")
draw_rates = Kernel("draw_rates")


def widened(X: Array) -> Array:
    """X in float32, with its rows padded by zeros to whole lanes."""
    wide = np.zeros((*X.shape[:-1], padded(X.shape[-1])), np.float32)
    wide[..., : X.shape[-1]] = X
    return wide


def upper_halves(x: Array) -> Array:
    """Round float32 to its upper 16 bits, which keep its range and two or three digits."""
    return ((x.view(np.uint32) + 2**15) >> 16).astype(np.uint16)
