"""Small problems that the tests share. The command line loads the classes as instances.py:Name."""

import json
import os
import signal
from pathlib import Path

import numpy as np

from mpi_dopbc import Agent, Ball, Box, CommonProblem, Problem, Product, Simplex
from mpi_dopbc.algorithms.catalogue import ALGORITHMS
from mpi_dopbc.arrays import Purpose, generator

GOLDEN = Path(__file__).parent / "data" / "golden"
GOLDEN_OPTIONS = {
    "problem": "qp",
    "data": GOLDEN / "problem.npz",
    "topology": GOLDEN / "graph.txt",
    "step_scale": 1,
    "step_exponent": 0.5,
    "dual_max": 1.5,
    "record_actions": True,
}


def golden_answers():
    return json.loads((GOLDEN / "expected.json").read_text())


def random_qp(seed, blocks=(2, 1, 3, 1, 2), m=2, rounds=40, separable=False):
    """Return the arrays of a `qp` whose constraints bind, and which 0 satisfies."""
    rng, d = np.random.default_rng(seed), sum(blocks)
    root = rng.normal(size=(d, d))
    owner = np.repeat(np.arange(len(blocks)), blocks)
    return {
        "Q": root @ root.T / d * (owner[:, None] == owner if separable else 1),
        "c": rng.normal(-1, 0.5, (rounds, d)),
        "A": rng.uniform(0, 1, (rounds, m, d)),
        "b": rng.uniform(0.3, 1, (rounds, m)),
        "lower": -rng.uniform(0.2, 1, d),
        "upper": rng.uniform(0.5, 1.5, d),
        "x0": rng.uniform(0, 0.4, d),
        "blocks": np.array(blocks),
    }


def budget_qp(curved, budgets):
    """Four agents on [0, 1] from 0, with f = |x - 1|^2 / 2 or -sum x, and g = sum x - b_t."""
    return {
        "Q": np.eye(4) * curved,
        "c": -np.ones(4),
        "A": np.ones((1, 4)),
        "b": np.array(budgets, dtype=float)[:, None],
        "lower": np.zeros(4),
        "upper": np.ones(4),
        "x0": np.zeros(4),
        "blocks": np.ones(4),
    }


def saved(folder, arrays, name="problem.npz"):
    """Save the arrays, and return the options that run them."""
    np.savez(folder / name, **arrays)
    return {"problem": "qp", "data": folder / name}


class Shapes(Problem):
    """Every kind of set, and a constraint that is not linear."""

    constraints = 1

    def __init__(self):
        self.sets = [Ball([0, 0], 1), Simplex(3), Product(Box(-1, 1), Simplex(2, 2)), Box(0, 1, 2)]

    def feedback(self, t, rng):
        return np.linspace(1.5, 0, 10) + 0.1 * rng.normal(size=10)

    def cost(self, x, record):
        return np.sum((x - record) ** 2) / 2

    def cost_gradient(self, x, record):
        return x - record

    def constraint(self, x, record):
        return x @ x - 3.5

    def constraint_jacobian(self, x, record):
        return 2 * x


class Tolls(Problem):
    """Reacts: what was used much grows dear. It keeps state that is in no record."""

    constraints = 1

    def __init__(self, agents):
        self.sets = [Box(0, 1, 2)] * agents
        self.habit = np.zeros(2 * agents)

    def observe(self, t, action):
        self.habit += 0.1 * (action - self.habit)

    def feedback(self, t, rng):
        return self.habit - 1 + 0.2 * rng.normal(size=len(self.habit))

    def cost(self, x, record):
        return record @ x + x @ x / 2

    def cost_gradient(self, x, record):
        return record + x

    def constraint(self, x, record):
        return x.mean() - 0.3

    def constraint_jacobian(self, x, record):
        return np.full(len(x), 1 / len(x))


class Faulty(Problem):
    """Goes wrong in round 50, on the MPI rank that is named, or on all of them."""

    def __init__(self, agents, fault, rank=None):
        self.sets = [Box(0, 1)] * agents
        self.fault, self.rank = fault, rank

    def feedback(self, t, rng):
        return [t]

    def cost(self, x, record):
        return x @ x

    def cost_gradient(self, x, record):
        rank = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK")
        if record[0] == 50 and (self.rank is None or rank == str(self.rank)):
            if self.fault == "exception":
                raise KeyError("no such toll")
            if isinstance(self.fault, float):
                return x + self.fault
            if self.fault.startswith("SIG"):
                os.kill(os.getpid(), getattr(signal, self.fault))
        return 2 * x


def example(spec):
    """Return the value of --algorithm or --problem for `file.py:Name` in examples/."""
    return str(Path(__file__).parents[1] / "examples" / spec)


PLAIN, ROWS = example("algorithm_1.py:Plain"), example("algorithm_1.py:Rows")


class Chatter(Agent):
    """Sends arrays of changing length and type to chosen neighbours, and checks all that come."""

    KINDS = ("u1", "i2", "f4", "f8", "c16", "?", ">i4", "f2")

    def __init__(self, me):
        self.me, self.heard = me, 0

    @classmethod
    def message(cls, t, sender, receiver):
        code = 7 * t + 3 * sender + receiver
        return None if code % 5 == 0 else (np.arange(code % 11) + t).astype(cls.KINDS[code % 8])

    def send(self, t):
        self.outbox = {j: self.message(t, self.me.index, j) for j in self.me.out_neighbours}
        return self.outbox

    def act(self, t, inbox):
        for array in self.outbox.values():
            if array is not None:
                array[:] = 0  # which must not reach the receiver
        assert [m[:2] for m in inbox] == sorted(m[:2] for m in inbox)
        for sender, sent, value in inbox:
            expected = self.message(sent, sender, self.me.index)
            assert (value.dtype.name, value.tolist()) == (expected.dtype.name, expected.tolist())
            self.heard += value.nbytes + t - sent
        return self.me.set.project(np.full(self.me.set.size, self.heard % 101 / 101))

    def update(self, t, feedback):
        pass


class Still(Agent):
    """Plays the same share of the way from its start to a corner of its set in every round."""

    def __init__(self, me, share=0.0):
        corner = me.set.project(np.full(me.set.size, 1e9))
        self.x = me.start[me.block] + share * (corner - me.start[me.block])

    def send(self, t):
        return np.zeros(t)

    def act(self, t, inbox):
        return self.x

    def update(self, t, feedback):
        pass


ONLY_COMMON = ["dogd", "local-ogd", "yuan2022-bandit"]  # the methods for no other form


OF_BLOCKS = [name for name in ALGORITHMS if name not in ONLY_COMMON]


def fitting(options):
    """Return the options with a built-in problem that their method can solve."""
    if options.get("algorithm") in ONLY_COMMON:
        return {"problem": "logistic", "param": {"budget": 1, "dimension": 6}} | options
    return {"problem": "tracking"} | options


class Regression(CommonProblem):
    """Agents whose samples, and whose two constraints, differ. A row is a, b and two budgets."""

    constraints = 2

    def __init__(self, agents=5):
        self.agents, self.set = agents, Ball(np.array([0.1, 0, 0]), 1.5)

    def feedback(self, t, rng):
        a, tastes = rng.uniform(-1, 1, (self.agents, 3)), np.linspace(0.5, 1.5, self.agents)
        b = tastes * a[:, :2].sum(axis=1) + 0.1 * rng.normal(size=self.agents)
        return np.c_[a, b, rng.uniform(0.4, 0.6, (self.agents, 2))]

    def cost(self, x, row):
        return (row[:3] @ x - row[3]) ** 2 / 2

    def cost_gradient(self, x, row):
        return (row[:3] @ x - row[3]) * row[:3]

    def constraint(self, x, row):
        return np.array([x.sum(), x @ x]) - row[4:]

    def constraint_jacobian(self, x, row):
        return [np.ones(3), 2 * x]


def regression_rows(rounds, seed=0, agents=5):
    """Return the rows that `Regression` has in a run with this seed: T x N x 6."""
    problem, rng = Regression(agents), generator(seed, Purpose.FEEDBACK)
    return np.array([problem.feedback(t, rng) for t in range(1, rounds + 1)])
