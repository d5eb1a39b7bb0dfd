"""What each method of fitting is, and can do. Other code asks these records, never the name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    name: str
    #: The paper's methods visit every pair. That serves any family, but rules out whatever needs
    #: ties to be rare events: degree correction, the evidence, and holding out ties alone.
    visits_every_pair: bool
    #: Whether every pair's roles are kept from sweep to sweep, or else solved afresh.
    keeps_roles: bool
    #: By default it makes at most so many runs, and so many if each would take a second.
    most_runs: int
    runs_at_a_second: float


SPARSE = Method("sparse", False, False, most_runs=24, runs_at_a_second=8)
NESTED = Method("nested", True, False, most_runs=4, runs_at_a_second=11)
NAIVE = Method("naive", True, True, most_runs=4, runs_at_a_second=11)
METHODS = {method.name: method for method in (SPARSE, NESTED, NAIVE)}
