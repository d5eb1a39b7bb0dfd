"""Small networks of every kind, and the model's formulas on plain n×n arrays.

The formulas use nothing of the package. `small_case` writes one network down twice: as the graphs
and options that a user would pass, and as arrays.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import networkx as nx
import numpy as np
from scipy import linalg, stats
from scipy.special import roots_sh_jacobi, softmax

import nx_mmsb

N, MISSING, YEARS = 12, [(0, 9), (2, 7), (4, 11)], [0, 1, 2, 4]
#: A `+` joins options. Each case has missing pairs, and a second graph lacks a node.
KINDS = [
    "directed",
    "undirected+known",
    "corrected+known",
    "thinned",
    "confidences+replicates",
    "confidences+undirected+corrected",
    "counts+replicates+corrected",
    "counts+replicates+undirected",
    "covariates+corrected",
    "covariates+undirected+counts",
    "modes",
    "modes+counts+corrected+covariates",
    "periods+undirected",
    "periods+counts+corrected+covariates",
    "reciprocity",
    "reciprocity+corrected+covariates",
    "normal+replicates",
    "normal+undirected",
    "normal+modes",
]


@dataclass(frozen=True)
class Part:
    """A relation and its parameters. If it is undirected, every array has both p→q and q→p."""

    directed: bool
    form: str  # Of the likelihood: "bernoulli", "poisson" or "normal".
    Y: np.ndarray  # (replicates, n, n)
    seen: np.ndarray  # (replicates, n, n)
    d: np.ndarray  # (terms, n, n)
    levels: np.ndarray  # (n,): a period's density over that of all, or the share not held out.
    B: np.ndarray
    theta: np.ndarray  # (2, n)
    eta: np.ndarray  # (terms,)
    variance: float = 1.5

    @property
    def ends(self):
        return 1 if self.directed else 2

    @property
    def R(self):
        return self.Y.sum(axis=0)

    @property
    def W(self):
        """Each pair's factor on π′Bπ, summed over its observations."""
        w = np.exp(np.tensordot(self.eta, self.d, 1))
        return self.seen.sum(axis=0) * self.levels * np.outer(*self.theta) * w

    def outcomes(self):
        """For each outcome: its value, how often each pair has it, and its likelihood by roles."""
        if self.form == "normal":
            density = stats.norm(self.B, np.sqrt(self.variance)).pdf
            values = np.unique(self.Y[self.seen])
            return [(y, (self.seen & (y == self.Y)).sum(axis=0), density(y)) for y in values]
        absences = [(0, self.seen.sum(axis=0) - self.R, 1 - self.B)]
        return [(1, self.R, self.B)] + absences * (self.form == "bernoulli")

    def roles(self, m):
        """By outcome, φ_pqgh ∝ m_pg f(outcome | B_gh) m_qh, times how often the pair has it."""
        return np.array(
            [
                np.einsum("pq,pg,gh,qh->pqgh", times / (m @ f @ m.T), m, f, m)
                for _, times, f in self.outcomes()
            ]
        )

    def totals(self, m):
        """The expected ties and pairs between blocks."""
        values, roles = [y for y, _, _ in self.outcomes()], self.roles(m).sum(axis=(1, 2))
        pairs = m.T @ self.W @ m if self.form == "poisson" else roles.sum(axis=0)
        return np.tensordot(values, roles, 1), pairs

    def log_likelihood(self, m):
        """Without the ties' own factors θ and w, which no membership or rate depends on."""
        logs = sum((times * np.log(m @ f @ m.T)).sum() for _, times, f in self.outcomes())
        return logs / self.ends - self.expected_ties(m)

    def expected_ties(self, m):
        return (self.form == "poisson") * (self.W * (m @ self.B @ m.T)).sum() / self.ends

    def exposure(self, m):
        """(n, k): the ties that each node could expect, were it wholly in each block."""
        sent, received = self.W @ m @ self.B.T, self.W.T @ m @ self.B
        return (self.form == "poisson") * (sent + self.directed * received)


@dataclass(frozen=True)
class Case:
    has: set
    graphs: object
    options: dict
    parts: list
    m: np.ndarray
    alpha: np.ndarray  # By mode.
    mode: np.ndarray  # Each row's.
    known: np.ndarray  # Each row's own pseudo-counts.

    @property
    def prior(self):
        return self.alpha[self.mode] + self.known

    def log_likelihood(self, m):
        return sum(part.log_likelihood(m) for part in self.parts)

    def as_a_function_of(self, p, pi):
        """The log-likelihood, up to a constant, with each row of `pi` as p's membership."""
        logs = 0
        for part in self.parts:
            logs -= pi @ part.exposure(self.m)[p]
            for _, times, table in part.outcomes():
                logs += np.log(pi @ table @ self.m.T) @ times[p]
                logs += np.log(pi @ table.T @ self.m.T) @ times[:, p] * part.directed
        return logs

    def last_history(self, kappa):
        """With two blocks, the last node's chance of each change, and its share in each period."""
        (t, mass), keeps = beta_quadrature(*self.prior[-1]), kappa ** np.diff(YEARS)
        logs = [self.as_a_function_of(p, np.column_stack([t, 1 - t])) for p in range(-4, 0)]
        outcomes, weights = [], []
        for changed in product([0, 1], repeat=3):
            spell = np.cumsum([0, *changed])
            by_spell = mass * np.exp(np.eye(spell[-1] + 1)[spell].T @ logs)
            weights.append(np.where(changed, 1 - keeps, keeps).prod() * by_spell.sum(axis=1).prod())
            outcomes.append([*changed, *(normalised(by_spell) @ t)[spell]])
        return np.average(outcomes, axis=0, weights=weights)

    def as_poisson(self):
        return replace(self, parts=[replace(part, form="poisson") for part in self.parts])


class Propagation:
    """Belief propagation. A link is a pair with an outcome, and u has a message from each end."""

    def __init__(self, case):
        self.case, self.m = case, case.m.copy()
        links = [
            (j, y, times[p, q], f, (p, q))
            for j, part in enumerate(case.parts)
            for y, times, f in part.outcomes()
            for p, q in np.argwhere(times if part.directed else np.triu(times))
        ]
        self.part, self.y, self.weights, self.f, self.ends = map(np.array, zip(*links, strict=True))
        self.u = self.m[self.ends]

    def hear(self, p):
        """The ends at p, each one's likelihood by p's block, and p's exposure."""
        links, ends = np.nonzero(self.ends == p)
        f = np.where(ends[:, None, None], self.f[links].swapaxes(1, 2), self.f[links])
        heard = np.einsum("igh,ih->ig", f, self.u[links, 1 - ends])
        return links, ends, heard, sum(part.exposure(self.m)[p] for part in self.case.parts)

    def update(self, p, groups):
        """One share at a time. Each row of `groups` marks blocks that have a share together."""
        (links, ends, heard, exposure), case, new = self.hear(p), self.case, []
        a, weights = groups @ case.prior[p], self.weights[links]
        spread = normalised(groups * case.alpha[case.mode[p]])
        for g, inside in enumerate(groups):
            t, mass = beta_quadrature(a[g], a.sum() - a[g])
            others = normalised(self.u[links, ends] * (1 - inside))
            factors = 1 - t + np.outer(heard @ spread[g] / (heard * others).sum(axis=1), t)
            slope = exposure @ (spread[g] - normalised(self.m[p] * (1 - inside)))
            mass = softmax(np.log(mass) + weights @ np.log(factors) - slope * t)
            without = normalised(mass / factors) @ t
            new.append([mass @ t, *(mass @ t + np.minimum(weights, 1) * (without - mass @ t))])
        new = normalised(np.transpose(new)) @ spread
        self.m[p], self.u[links, ends] = new[0], new[1:]

    def joint(self):
        return np.einsum("ig,igh,ih->igh", self.u[:, 0], self.f, self.u[:, 1])

    def log_chances(self):
        return self.weights @ np.log(self.joint().sum(axis=(1, 2)))

    def ties(self, j):
        phi = self.joint() / self.joint().sum(axis=(1, 2), keepdims=True)
        ties = np.tensordot((self.part == j) * self.weights * self.y, phi, 1)
        return ties if self.case.parts[j].directed else ties + ties.T


@cache
def small_case(kind, k):
    has, rng = set(kind.split("+")), np.random.default_rng(k)
    directed, first = "undirected" not in has, np.arange(N) < 5
    count = len(YEARS) if "periods" in has else 2 if "replicates" in has else 1

    def mirrored(X):
        return X if directed else np.triu(X) + np.triu(X, 1).swapaxes(-1, -2)

    present = np.ones((count, N), bool)
    present[1:2, 3] = False
    seen = present[:, :, None] & present[:, None] & ~np.eye(N, dtype=bool)
    seen &= np.outer(first, ~first) if "modes" in has else True
    missing = MISSING + [(q, p) for p, q in MISSING] * ("reciprocity" in has)
    seen[:, *np.transpose(missing)] = False
    seen = mirrored(seen)
    values = {"counts": [1, 1, 2, 4], "confidences": [0.25, 1], "normal": [-1, 0.5, 1, 2.5]}
    tied = rng.random(seen.shape) < np.linspace(0.6, 0.3, count)[:, None, None]
    Y = mirrored(tied * rng.choice(next((values[x] for x in has & set(values)), [1]), tied.shape))
    Y = Y * seen

    office, age = rng.integers(3, size=N), rng.normal(size=N)
    d = [office[:, None] == office, np.abs(age[:, None] - age)]
    terms = {"office": nx_mmsb.same("office"), "age": nx_mmsb.difference("age")}
    if not has & {"periods", "modes", "reciprocity"}:
        terms["matrix"] = mirrored(rng.normal(size=(N, N)))
        d.append(terms["matrix"])
    d = np.array(d, float)[: len(d) * ("covariates" in has)]

    graphs = []
    for y, nodes in zip(Y, present, strict=True):
        G = nx.from_numpy_array(y, create_using=nx.DiGraph if directed else nx.Graph)
        G.add_nodes_from((p, {"office": office[p], "age": age[p]}) for p in range(N))
        graphs.append(G.subgraph(np.flatnonzero(nodes).tolist()).copy())
    options = {
        "weight": "weight" if has & set(values) else None,
        "family": "poisson" if "counts" in has else "normal" if "normal" in has else "bernoulli",
        "missing": missing,
        "replicates": "replicates" in has,
        "degree_correction": "corrected" in has,
        "pair_covariates": terms if "covariates" in has else None,
        "bipartite": range(5) if "modes" in has else None,
        "reciprocity": "reciprocity" in has,
    }

    node, levels = np.arange(N), np.full(N, 0.8 if "thinned" in has else 1)
    if "periods" in has:  # A row is one node in one period.
        node, period = np.nonzero(present.T)
        levels = (Y.sum(axis=(1, 2)) / seen.sum(axis=(1, 2)) / Y[seen].mean())[period]
        rows = np.ix_(*[period * N + node] * 2)
        Y, seen = (linalg.block_diag(*X)[rows][None] for X in (Y, seen))
        d, graphs = d[:, node][:, :, node], dict(zip(YEARS, graphs, strict=True))

    is_exact = not has & {"counts", "corrected", "covariates", "periods", "thinned"}
    form = "normal" if "normal" in has else "bernoulli" if is_exact else "poisson"
    layers, parts = [(directed, Y)], []
    if "reciprocity" in has:
        layers = [(True, Y * (1 - Y.swapaxes(1, 2))), (False, Y * Y.swapaxes(1, 2))]
    for is_directed, y in layers:
        B = rng.uniform(*((-1, 2) if form == "normal" else (0.05, 0.9)), (k, k))
        theta = rng.uniform(0.5, 1.5, (2, len(node))) ** ("corrected" in has)
        if not is_directed:
            B = np.triu(B) + np.triu(B, 1).T
        if not is_directed or "modes" in has:
            theta[1] = theta[0]
        eta = rng.uniform(-0.5, 0.5, len(d))
        parts.append(Part(is_directed, form, y, seen, d, levels, B, theta, eta))
    mode = ("modes" in has) * ~first[node] * 1
    m, alpha = rng.dirichlet([0.5] * k, len(node)), rng.uniform(0.3, 1.5, (mode.max() + 1, k))
    graphs = graphs if count > 1 else graphs[0]
    known = rng.random(m.shape) * ("known" in has)
    return Case(has, graphs, options, parts, m, alpha, mode, known)


def kinds_with(option):
    return [kind for kind in KINDS if option in kind.split("+")]


def kinds_without(*options):
    return [kind for kind in KINDS if not set(options) & set(kind.split("+"))]


@cache
def beta_quadrature(a, b):
    """Points and masses that integrate a smooth function against Beta(a, b)."""
    t, masses = roots_sh_jacobi(40, a + b - 1, a)
    return t, masses / masses.sum()


def normalised(x):
    return x / x.sum(axis=-1, keepdims=True)


def rates_from_their_prior(rng, size, density, form, directed):
    """For two blocks, before any cap."""

    def pool(count):
        mean, shape = density * rng.lognormal(0, 3, (size, 1)), rng.lognormal(0, 1, (size, 1))
        return rng.gamma(shape, mean / shape, (size, count))

    if not isinstance(form, str):
        return pool(1)[:, :, None] * form
    within, between = pool(2), pool(2 if directed and form == "full" else 1)
    return np.stack([within[:, 0], *between.T[[0, -1]], within[:, 1]], 1).reshape(-1, 2, 2)
