"""The pictures. Each returns its Axes, and never calls ``show``."""

from nx_mmsb._drawing.adjacency import draw_adjacency
from nx_mmsb._drawing.bars import draw_hierarchy, draw_memberships, draw_stability
from nx_mmsb._drawing.blocks import draw_blocks, draw_relations
from nx_mmsb._drawing.coefficients import draw_coefficients
from nx_mmsb._drawing.diagnostics import (
    draw_convergence,
    draw_goodness_of_fit,
    draw_precision_recall,
    draw_selection,
)
from nx_mmsb._drawing.network import draw_network
from nx_mmsb._drawing.over_time import draw_flows, draw_shares, draw_trajectories
from nx_mmsb._drawing.simplex import draw_simplex, draw_simplices
