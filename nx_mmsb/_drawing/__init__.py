"""Pictures, one to a module. Each returns its Axes, and never calls ``show``."""

from nx_mmsb._drawing.adjacency import draw_adjacency
from nx_mmsb._drawing.blocks import draw_blocks, draw_relations
from nx_mmsb._drawing.coefficients import draw_coefficients
from nx_mmsb._drawing.curves import draw_convergence, draw_precision_recall, draw_selection
from nx_mmsb._drawing.goodness import draw_goodness_of_fit
from nx_mmsb._drawing.hierarchy import draw_hierarchy
from nx_mmsb._drawing.memberships import draw_memberships
from nx_mmsb._drawing.network import draw_network
from nx_mmsb._drawing.over_time import draw_flows, draw_shares, draw_trajectories
from nx_mmsb._drawing.simplex import draw_simplex, draw_simplices
from nx_mmsb._drawing.stability import draw_stability
