"""The programs that the benchmark measures against. Each prints its seconds a round.

Usage: peers.py disropt|bare|loop|copy|dogd ROUNDS, or peers.py plants ROUNDS AGENTS. The graph is a
ring. Except for dogd and plants, a message is the default problem's: 4 values an agent and 2 duals.
"""

import os
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

BLOCK, DUALS = 4, 2


def timed_on_ranks(make_round, rounds):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    neighbours = sorted({(comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size})
    play = make_round(comm, neighbours, np.ones(BLOCK * comm.size + DUALS))
    for _ in range(rounds // 10):
        play()
    comm.Barrier()
    began = perf_counter()
    for _ in range(rounds):
        play()
    seconds = comm.allreduce(perf_counter() - began, MPI.MAX)
    if comm.rank == 0:
        print(seconds / rounds)


def disropt(comm, neighbours, message):
    sys.path.append(os.environ["PEERS"])
    from disropt.communicators import MPICommunicator

    peer = MPICommunicator()
    return lambda: peer.neighbors_exchange(message, neighbours, neighbours, False)


def bare(comm, neighbours, message):
    """Persistent requests, a yielding wait where ranks outnumber cores, an average, no more."""
    from mpi4py import MPI

    table = np.tile(message, (1 + len(neighbours), 1))
    weights = np.full(len(table), 1 / len(table))
    requests = [comm.Recv_init(row, peer) for row, peer in zip(table[1:], neighbours, strict=True)]
    requests += [comm.Send_init(table[0], peer) for peer in neighbours]
    crowded = comm.size > os.cpu_count()

    def play():
        MPI.Prequest.Startall(requests)
        while crowded and not MPI.Request.Testall(requests):
            os.sched_yield()
        MPI.Request.Waitall(requests)
        table[0] = weights @ table

    return play


def loop(rounds, agents=256):
    """Algorithm 1 on the default problem's form, one agent after another, own blocks only."""
    rng, d, alpha = np.random.default_rng(0), BLOCK * agents, rounds**-0.5
    coupling, usage = rng.normal(size=(4, d)) / d**0.5, rng.random((DUALS, d)) / d**0.5
    x, duals = np.full((agents, d), 0.5), np.zeros((agents, DUALS))
    began = perf_counter()
    for target in rng.random((rounds, d)):
        new_x, new_duals, action = np.empty_like(x), np.empty_like(duals), np.empty(d)
        aim, budget = coupling @ target, 0.8 * usage @ target
        for i in range(agents):
            own, left, right = slice(BLOCK * i, BLOCK * (i + 1)), i - 1, (i + 1) % agents
            belief = (x[left] + x[right]) / 6 + x[i] * (2 / 3)
            dual = (duals[left] + duals[right]) / 6 + duals[i] * (2 / 3)
            action[own] = belief[own]
            gradient = belief[own] - target[own] + (coupling @ belief - aim) @ coupling[:, own]
            new_duals[i] = np.clip(dual + alpha * (usage @ belief - budget), 0, 100)
            belief[own] = np.clip(belief[own] - alpha * (gradient + dual @ usage[:, own]), 0, 1)
            new_x[i] = belief
        x, duals = new_x, new_duals
    print((perf_counter() - began) / rounds)


def plants(rounds, agents):
    """Algorithm 1 on the manual's `Plants`, with a row for each agent. It draws and scores too."""
    rng, alpha, same = np.random.default_rng((0, 2, 0)), rounds**-0.5, np.eye(agents)
    weights = (4 * same + np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0)) / 6
    dirt, cap, own = np.linspace(0, 1, agents), 0.25 * agents, np.arange(agents)
    x, duals, cost, violation = np.full((agents, agents), 0.5), np.zeros(agents), 0.0, 0.0
    began = perf_counter()
    for _ in range(rounds):
        demand = agents * (0.8 + 0.1 * rng.normal())
        x, duals = weights @ x, weights @ duals
        action = x[own, own]
        cost += (action.sum() - demand) ** 2
        violation += max(dirt @ action - cap, 0)
        direction = 2 * (x.sum(axis=1) - demand) + duals * dirt
        duals = np.clip(duals + alpha * (x @ dirt - cap), 0, 10)
        x[own, own] = np.clip(action - alpha * direction, 0, 1)
    print((perf_counter() - began) / rounds, cost)


def copy(rounds, agents=2048):
    """Copy all the agents' beliefs into memory that is already in use."""
    beliefs, spare = np.ones((2, agents, BLOCK * agents))
    began = perf_counter()
    for _ in range(rounds):
        np.copyto(spare, beliefs)
    print((perf_counter() - began) / rounds)


def dogd(rounds, agents=16):
    """dogd on the mushrooms, with all agents in one array and each scored on all the samples."""
    text = Path(os.environ["MPI_DOPBC_CORPUS"], "samples/mushrooms.txt").read_text()
    lines = [line.split() for line in text.splitlines()]
    features, labels = np.zeros((len(lines), 126)), np.array([2.0 * int(w[0]) - 1 for w in lines])
    for row, words in zip(features, lines, strict=True):
        row[[int(word.partition(":")[0]) - 1 for word in words[1:]]] = 1
    same, x, costs = np.eye(agents), np.zeros((agents, 126)), np.zeros(agents)
    weights = (4 * same + np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0)) / 6
    began = perf_counter()
    for t in range(1, rounds + 1):
        a, y = (part[(t - 1) * agents : t * agents] for part in (features, labels))
        x = weights @ x
        margins = x @ a.T * y
        costs += np.logaddexp(0, -margins).sum(axis=1) + 0.005 * agents * (x * x).sum(axis=1)
        x = x - ((-y / (1 + np.exp(margins.diagonal())))[:, None] * a + 0.01 * x) / t**0.5
        x *= 10 / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 10)
    print((perf_counter() - began) / rounds)
    assert round(costs.mean() - 929.2891) == 236, "it is not the run that it is compared with"


if __name__ == "__main__":
    name, count, *more = sys.argv[1], *map(int, sys.argv[2:])
    if name in (alone := {"loop": loop, "copy": copy, "dogd": dogd, "plants": plants}):
        alone[name](count, *more)
    else:
        timed_on_ranks({"disropt": disropt, "bare": bare}[name], count)
