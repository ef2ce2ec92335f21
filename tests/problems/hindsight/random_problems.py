"""Random convex problems in awkward units, each with its optimum from a well-scaled twin.

The twin has variables u and a cost of about 1, so CVXPY solves it reliably. The problem that the
solver gets has x = units * u, a cost and constraints in units of their own, and sets of which some
are up to 1e20 times wider than the answer. The twin cuts a wide set down to `REACH`. A draw is used
only if the twin's answer is well inside that, so that by convexity the two have the same optimum.

As a script, this counts the outcomes for the seeds from FIRST up to LAST:

    python tests/problems/hindsight/random_problems.py FIRST LAST
"""

import collections
import itertools
import sys
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import expit

from mpi_dopbc import Ball, Box, ConvexSet, FixedSumBox, L1Ball, Problem, Simplex
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.catalogue import build_problem
from mpi_dopbc.problems.hindsight.dynamic import per_round_optima
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.instance import ProblemInputs

REACH = 200.0
KINDS = ("box", "wide box", "half-open box", "ball", "wide ball", "l1", "simplex", "sum", "own")


def largest(v):
    return np.sign(v) * (np.arange(len(v)) == abs(v).argmax())


LOSSES = {  # the function, a subgradient, and the function for CVXPY
    "squares": (lambda v: v @ v, lambda v: 2 * v, cp.sum_squares),
    "absolute": (lambda v: abs(v).sum(), np.sign, cp.norm1),
    "largest": (lambda v: abs(v).max(), largest, cp.norm_inf),
    "length": (np.linalg.norm, lambda v: v / (np.linalg.norm(v) or 1), cp.norm),
    "hinge": (lambda v: v.clip(0).sum(), lambda v: 1.0 * (v > 0), lambda v: cp.sum(cp.pos(v))),
    "logistic": (lambda v: np.logaddexp(0, v).sum(), expit, lambda v: cp.sum(cp.logistic(v))),
    "linear": (np.sum, np.ones_like, lambda v: cp.sum(v)),
}


def draw_set(rng, kind, size):
    """Return a set for x, the units of its coordinates, and the twin's constraints on u."""
    unit, wide = 10 ** rng.uniform(-8, 8), 10.0 ** rng.choice([3, 4, 6, 9, 12, 20])
    units, centre = np.full(size, unit), rng.normal(size=size) / 2
    if kind.endswith("box"):
        units = 10 ** rng.uniform(-8, 8, size)
        low, high = {"box": (-1, 2), "wide box": (-wide, wide), "half-open box": (0, wide)}[kind]
        box = Box(low * units, high * units)
        return box, units, lambda u: [u >= max(low, -REACH), u <= min(high, REACH)]
    if kind == "wide ball":
        return Ball(np.zeros(size), wide * unit), units, lambda u: [cp.abs(u) <= REACH]
    if kind == "ball":
        return Ball(centre * unit, unit), units, lambda u: [cp.norm(u - centre) <= 1]
    if kind == "l1":
        return L1Ball(centre * unit, unit), units, lambda u: [cp.norm1(u - centre) <= 1]
    if kind == "simplex":
        return Simplex(size, unit), units, lambda u: [u >= 0, cp.sum(u) == 1]
    if kind == "sum":
        piece = FixedSumBox(-unit, unit, unit / 2, size)
        return piece, units, lambda u: [cp.abs(u) <= 1, cp.sum(u) == 0.5]

    def project(x):  # on the part of a ball in which no coordinate is negative
        return x.clip(0) / max(1, np.linalg.norm(x.clip(0)) / unit)

    def inside(u):
        return [u >= 0, cp.norm(u) <= 1]

    return ConvexSet(project, size, cvxpy=lambda x: inside(x / unit)), units, inside


class Drawn(Problem):
    """f_t is a loss of A u - y_t. Each g_t is linear, a norm of u, or one side of an equation."""

    def __init__(self, rng):
        sizes = rng.integers(2, 5, rng.integers(2, 5))
        self.kinds = [str(kind) for kind in rng.choice(KINDS, len(sizes))]
        pieces = [draw_set(rng, kind, int(n)) for kind, n in zip(self.kinds, sizes, strict=True)]
        self.sets, units, self.insides = map(list, zip(*pieces, strict=True))
        self.units, self.ends, d = np.concatenate(units), np.cumsum([0, *sizes]), sizes.sum()
        self.loss, self.weight = str(rng.choice(list(LOSSES))), 10 ** rng.uniform(-8, 8)
        self.variant = str(rng.choice(["plain", "offset", "exact fit"], p=[0.7, 0.15, 0.15]))
        self.offset = 10 ** rng.uniform(3, 8) if self.variant == "offset" else 0.0
        feasible = np.concatenate(
            [
                s.project(w * rng.normal(size=len(w))) / w
                for s, w in zip(self.sets, units, strict=True)
            ]
        )
        self.mixing = rng.normal(size=(d + rng.integers(-1, 2 * d), d)) / d**0.5
        noise = rng.normal(size=(rng.integers(1, 7), len(self.mixing)))
        targets = self.mixing @ feasible + 0 * noise if self.variant == "exact fit" else 1 + noise

        self.forms = []  # a constraint is a loss of rows @ u, less a limit that is in the record
        for form in rng.choice(["linear", "absolute", "squares", "equation"], rng.integers(4)):
            row = rng.normal(size=(1, d))
            if form == "equation":
                self.forms += [("linear", row, 0), ("linear", -row, 0)]
            else:
                self.forms.append((str(form), row if form == "linear" else np.eye(d), 1))
        self.constraints = len(self.forms)
        self.weights = 10 ** rng.uniform(-8, 8, self.constraints)
        at = [LOSSES[form][0](rows @ feasible) for form, rows, _ in self.forms]
        room = rng.uniform(0.05, 1, (len(noise), self.constraints)) * [f[2] for f in self.forms]
        self.records = np.hstack([targets, at + room])

    def feedback(self, t, rng):
        return self.records[t - 1]

    def residual(self, u, record):
        return self.mixing @ u - record[: len(self.mixing)]

    def cost(self, x, record):
        loss = LOSSES[self.loss][0](self.residual(x / self.units, record))
        return self.weight * (loss + self.offset)

    def constraint(self, x, record):
        values = [LOSSES[form][0](rows @ (x / self.units)) for form, rows, _ in self.forms]
        return self.weights * (values - record[len(self.mixing) :])

    def twin_cost(self, u, records):
        return sum(LOSSES[self.loss][2](self.residual(u, record)) for record in records)

    def twin_constraints(self, u, records):
        limits = zip(self.forms, records[:, len(self.mixing) :].min(axis=0), strict=True)
        return [LOSSES[form][2](rows @ u) <= limit for (form, rows, _), limit in limits]

    def twin_optimum(self, records):
        """Return the least total loss, or None if the twin does not settle it."""
        u, spans = cp.Variable(len(self.units)), itertools.pairwise(self.ends)
        inside = [c for of, (a, b) in zip(self.insides, spans, strict=True) for c in of(u[a:b])]
        cost = cp.Minimize(self.twin_cost(u, records))
        twin = cp.Problem(cost, inside + self.twin_constraints(u, records))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                twin.solve(cp.CLARABEL)
        except cp.SolverError:
            return None
        return twin.value if twin.status == cp.OPTIMAL and abs(u.value).max() < REACH / 2 else None


class WithDerivatives(Drawn):
    def cost_gradient(self, x, record):
        slopes = LOSSES[self.loss][1](self.residual(x / self.units, record))
        return self.weight * slopes @ self.mixing / self.units

    def constraint_jacobian(self, x, record):
        slopes = [LOSSES[form][1](rows @ (x / self.units)) @ rows for form, rows, _ in self.forms]
        return self.weights[:, None] * np.array(slopes) / self.units


class WithExpressions(WithDerivatives):
    def cvxpy_cost(self, x, records):
        return self.weight * self.twin_cost(x / self.units, records)

    def cvxpy_constraints(self, x, records):
        return self.twin_constraints(x / self.units, records)


@dataclass
class Outcome:
    """The solver's status, and its error and stated bound as shares of the twin's optimum."""

    description: str
    status: str
    error: float
    bound: float
    proved: float  # the solver's own bound on the best fixed action, whatever its status

    @property
    def solved(self):
        return self.error <= 1e-4

    @property
    def misleading(self):
        """Whether the status claims more than is true. The twin is good to about 1e-6."""
        return self.status.startswith("infeasible") or self.error > 1.01 * self.bound + 1e-6


def outcome(seed, dynamic=False):
    """Solve the problem of this seed for the best fixed action, or for each round's own."""
    rng = np.random.default_rng(seed)
    kind = (WithDerivatives, Drawn, WithDerivatives, Drawn, WithExpressions)[seed % 5]
    optima = [None]
    while None in optima:
        problem = kind(rng)
        records = problem.records
        optima = [problem.twin_optimum(r) for r in (records[:, None] if dynamic else [records])]
    model = build_problem(
        problem, ProblemInputs(lambda n: load_topology("path", agents=n)), {}
    ).model
    if dynamic:
        found = per_round_optima(model, lambda: iter([records]))
        cost = np.inf if found.cost is None else found.cost
    else:
        found, cost = best_fixed_action(model, lambda: iter([records])), np.inf
        if found.action is not None:
            f, g = model.values_at(found.action, records)
            outside = abs(model.space.project(found.action) - found.action) / problem.units
            if outside.max() < 1e-6 and (g / problem.weights).max(initial=0) < 1e-5:
                cost = f.sum()
    # An optimum near 0 is judged against a tenth of the loss that a round typically has.
    size = max(abs(sum(optima)), len(records) / 10)
    error = abs(cost / problem.weight - len(records) * problem.offset - sum(optima)) / size
    bound = 2e-5 if found.status == "optimal" else np.inf
    if stated := found.status.partition("up to ")[2]:
        bound = len(records) * float(stated.split()[0]) / problem.weight / size
    forms = [form for form, _, _ in problem.forms]
    description = (
        f"{seed}: {kind.__name__}, {problem.loss}, {problem.variant}, {problem.kinds}, {forms}"
    )
    proved = 0 if dynamic else len(records) * found.gap / problem.weight / size
    return Outcome(description, found.status, *map(float, (error, bound, proved)))


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        one = outcome(seed, dynamic="dynamic" in sys.argv)
        counts.update([one.status.partition(":")[0]])
        counts.update({"solved to 1e-4": int(one.solved), "misleading": int(one.misleading)})
        if one.status != "optimal" or one.misleading:
            print(one, flush=True)
    print(dict(counts))
