"""Refuse a job that cannot finish, before it starts."""

from nx_mmsb._compute.machine import machine_memory
from nx_mmsb._engines import costs
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.parameters.families import counts_ties
from nx_mmsb._model.settings import Settings

DAY = 86_400


def refuse_if_too_large(network: Network, settings: Settings) -> None:
    memory, available = costs.memory(network, settings), machine_memory()
    seconds = costs.seconds(network, settings)
    if memory > available:
        need = f"{memory / 2**30:,.0f} GiB of memory, and this machine has {available / 2**30:,.0f}"
    elif seconds > DAY:
        need = f"{seconds / DAY:,.0f} days on one core"
    else:
        return
    if not settings.method.visits_every_pair:
        remedy = "Choose a smaller k, or fit a subgraph."
    elif all(counts_ties(relation.family) for relation in network.relations):
        remedy = "It visits every pair. Use method='sparse', whose cost follows the edges."
    else:
        remedy = "It visits every pair. Fit a subgraph, or turn the values into ties or counts."
    raise ValueError(
        f"method={settings.method.name!r} with k={settings.k:,} on {network.n:,} nodes would "
        f"need about {need}. {remedy}"
    )
