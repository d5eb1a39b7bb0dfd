"""The engine's parts, set up from graphs as `fit` would set them up."""

import numpy as np

from nx_mmsb._call import Call
from nx_mmsb._compute.sides import sides_of
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.sparse.finish.messages import Messages
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._fit import DEFAULTS


def parameters_for(G, k, network=None, **options):
    call = Call(G, k, DEFAULTS | {"degree_correction": False} | options)
    network = network or call.data.network
    return Parameters(network, sides_of(network, call.settings.k), call.settings, Threads())


def messages_for(parameters, m, rates, alpha):
    """Ready to sweep. Every message is its node's membership."""
    parameters = parameters.for_the_finish("draft")
    parameters.set_rates(rates)
    messages = Messages(parameters, np.array(m, np.float32))
    by_node = alpha if alpha.ndim == 1 else alpha[1 * parameters.network.second]
    messages.lists.set_prior(parameters.prior(by_node, spare=0), alpha)
    messages.tally()
    messages.prior = np.atleast_2d(by_node)
    return messages
