"""The examples of published methods against transcriptions in matrices, which share no code."""

import runpy

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Agent, RunError
from mpi_dopbc.arrays import Purpose, generator

from instances import Regression, example, regression_rows
from support import stop
from transcriptions import lazy_metropolis

ROUNDS = 40
QUICK = {"record_actions": True, "hindsight": False, "report": False, "rounds": ROUNDS}
GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)])


def records(problem):
    rng = generator(0, Purpose.FEEDBACK)
    return [problem.feedback(t, rng) for t in range(1, ROUNDS + 1)]


def test_push_sum_with_coupled_constraints_on_changing_directed_graphs(tmp_path):
    names = runpy.run_path(example("coupled_push_sum.py"))
    phases = [[(0, 1), (0, 2), (3, 4)], [(1, 2), (2, 3), (4, 0), (4, 1)], [(2, 0), (3, 1)]]
    graphs = [nx.DiGraph(nx.empty_graph(5)) for _ in phases]
    for graph, edges in zip(graphs, phases, strict=True):
        graph.add_edges_from(edges)
    x, w, (mu, y, last), expected = np.full(5, 0.5), np.ones(5), np.zeros((3, 5)), []
    for t, record in enumerate(records(names["Supply"](5)), 1):
        a = np.eye(5) + nx.to_numpy_array(graphs[(t - 1) % 3], range(5)).T
        a /= a.sum(axis=0)  # column-stochastic
        w, mu, y = a @ w, a @ mu, a @ y
        expected.append(x)
        price, demand = record.T
        y, last = y + demand - x - last, demand - x
        x = np.clip(x - (price + 2 * x - mu / w) / t**0.5, 0, 1)
        mu = np.maximum(mu + (y / w - 0.1 * mu / t**0.25) / t**0.5, 0)
    options = {"graph": graphs, "directed": True, "window": 9} | QUICK
    options |= {"problem": names["Supply"], "algorithm": names["CoupledPushSum"]}
    stop(1, tmp_path / "run", **options)
    result = mpi_dopbc.run(resume=tmp_path / "run", **options)
    assert_allclose(result.actions, expected, rtol=0, atol=1e-9)
    assert result.actions[-1].sum() == pytest.approx(2, abs=0.25)  # the demand


def test_consensus_admm_with_a_dual_for_every_link():
    names, w, rho = runpy.run_path(example("consensus_admm.py")), lazy_metropolis(GRAPH), 2.0
    x, duals, expected = np.zeros((5, 8)), np.zeros((5, 5, 8)), []  # duals[i, j] is of x_i = z_j
    for t, rows in enumerate(records(names["Regression"](5)), 1):
        expected.append(x)
        z = np.einsum("ij,ijd->jd", w, x[:, None] + duals / rho)
        duals += rho * (x[:, None] - z[None])
        gradients = np.array([(row[:-1] @ x[i] - row[-1]) * row[:-1] for i, row in enumerate(rows)])
        pulls = np.einsum("ij,ijd->id", w, rho * z[None] - duals)
        x = (pulls + t**0.5 * x - gradients) / (rho + t**0.5)
    result = mpi_dopbc.run(GRAPH, names["Regression"], algorithm=names["Admm"], **QUICK)
    assert_allclose(result.actions, expected, rtol=0, atol=1e-9)
    assert result.summary["communication"]["bytes"] == ROUNDS * 2 * 12 * 8 * 8


def test_gradient_descent_with_compressed_gossip():
    problem, w = Regression(), lazy_metropolis(GRAPH)
    x = np.tile(problem.set.centre, (5, 1))
    copies, expected = x.copy(), []
    for t, rows in enumerate(regression_rows(ROUNDS), 1):
        sizes = np.float32(np.abs(x - copies).mean(axis=1, keepdims=True))
        copies = copies + sizes * np.where(x > copies, 1.0, -1.0)
        x = problem.set.project(x + 0.5 * (w - np.eye(5)) @ copies)
        expected.append(x)
        x = x - np.array([problem.cost_gradient(x[i], rows[i]) for i in range(5)]) / t**0.5
    result = mpi_dopbc.run(GRAPH, problem, algorithm=example("compressed_gossip.py:Choco"), **QUICK)
    assert_allclose(result.actions, expected, rtol=0, atol=1e-9)
    assert result.summary["communication"]["bytes"] == ROUNDS * 12 * (4 + 1)


class Reader(Agent):
    """Plays its local demand of the round before, from the feedback that it kept."""

    def __init__(self, me):
        self.kept = None

    def act(self, t, inbox):
        return self.kept.record[1] if self.kept else 0

    def update(self, t, feedback):
        self.kept = feedback.own


def test_an_agent_reads_its_own_row_also_after_resuming_unless_it_has_none(tmp_path):
    options = {"problem": example("coupled_push_sum.py:Supply"), "algorithm": Reader, "agents": 4}
    stop(1, tmp_path / "run", **options, **QUICK, window=3)
    result = mpi_dopbc.run(resume=tmp_path / "run", algorithm=Reader)
    assert_allclose(result.actions[1:], [[0.7, 0.5, 0.3, 0.1]] * (ROUNDS - 1))
    for problem, cause in ("least-squares", "sum of the agents' terms"), ("tracking", "a row for"):
        with pytest.raises(RunError, match=cause):
            mpi_dopbc.run(problem=problem, param={"block": 1}, algorithm=Reader, **QUICK)
