"""What each method of fitting is, and can do. Other code asks these records, never the name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    name: str
    #: The paper's methods visit every pair. That serves any family, but rules out whatever needs
    #: ties to be rare events: degree correction, the evidence, and holding out ties alone.
    visits_every_pair: bool
    #: Whether a pair draws one role for each end, so that its value is a mixture over roles.
    #: Otherwise each unit of a tie has roles of its own, and the means are mixed.
    mixes_densities: bool
    #: Whether every pair's roles are kept from sweep to sweep, or else solved afresh.
    keeps_roles: bool
    #: The time, in seconds on one core, within which more restarts cost the user nothing much.
    restart_budget: float


SPARSE = Method(
    "sparse", visits_every_pair=False, mixes_densities=False, keeps_roles=False, restart_budget=0.5
)
NESTED = Method(
    "nested", visits_every_pair=True, mixes_densities=True, keeps_roles=False, restart_budget=30
)
NAIVE = Method(
    "naive", visits_every_pair=True, mixes_densities=True, keeps_roles=True, restart_budget=30
)
METHODS = {method.name: method for method in (SPARSE, NESTED, NAIVE)}
