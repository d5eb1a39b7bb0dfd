"""The engine's parts, set up from graphs as `fit` would set them up."""

from dataclasses import replace

import numpy as np

from nx_mmsb._call import Call
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.sparse.finish.messages import Messages
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._input.time.periods import read_periods
from nx_mmsb._model.data.encoding import split_dyads
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.families import Normal
from nx_mmsb._model.settings import SPARSE
from nx_mmsb._results.fitted import Fitted


def parameters_for(G, k, network=None, **options):
    call = Call(G, k, DEFAULTS | {"degree_correction": False} | options)
    network = network or call.data.network
    return Parameters(network, call.settings, Threads())


def messages_for(parameters, m, rates, alpha):
    """Ready to sweep. Every message is its node's membership."""
    parameters.set_rates(rates)
    messages = Messages(parameters, np.array(m, np.float32))
    by_node = np.atleast_2d(alpha)[messages.lists.mode_numbers]
    messages.lists.set_prior(parameters.prior(by_node), alpha)
    messages.tally()
    return messages


def as_fitted(case, **options):
    """A small case, as if a fit had arrived at its parameters."""
    graphs = read_periods(case.graphs) if "periods" in case.has else case.graphs
    call, parts = Call(graphs, 2, DEFAULTS | case.options | options), case.parts
    data = call.data
    data = replace(data, network=data.timeline.stacked) if data.timeline else data
    if "thinned" in case.has:
        thinned = replace(data.network.relations[0], retention=parts[0].levels[0])
        data = replace(data, network=Network((thinned,)))
    families = (Normal(parts[0].variance),) * data.network.has_values
    estimate = Estimate(
        SPARSE,
        gamma=case.m,
        alpha=case.alpha if "modes" in case.has else case.alpha[0],
        rates=np.array([x.B for x in parts]),
        families=families or (data.network.relations[0].family,) * len(parts),
        propensities=np.array([x.theta for x in parts]) if "corrected" in case.has else None,
        trace=np.empty(0),
        converged=True,
        alpha_learned=False,
        node_alpha=case.alpha[case.mode],
        pair_effects=np.array([x.eta for x in parts]) if "covariates" in case.has else None,
        second=data.network.second,
    )
    return Fitted(data, call.settings.rules, case.known if "known" in case.has else None, estimate)


def engine_at(case, held=("propensities", "pair_effects"), rules=None, **options):
    """The sparse engine with a small case's parameters."""
    fitted = as_fitted(case, **options)
    network, estimate = split_dyads(fitted.data.network), fitted.estimate
    settings = replace(
        fitted.settings, rules=rules or fitted.data.network.for_each_part(fitted.rules)
    )
    settings = settings.starting(**{name: getattr(estimate, name) for name in held})
    parameters = Parameters(network, settings, Threads())
    parameters.set_rates(estimate.rates)
    parameters.families = list(estimate.families)
    return parameters
