"""The manual's rules for networks that act on messages, one message at a time.

Nothing here is shared with the package. The seeded draws are worked out with Python's integers.
"""

import functools

import networkx as nx
import numpy as np

from transcriptions import Constraints, lazy_metropolis

LOSS, DELAY, SLEEP = 6, 7, 8  # the streams of random numbers


def split_mix(position):
    z = position * 0x9E3779B97F4A7C15 % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


@functools.cache
def stream_key(seed, stream, exchange):
    return int(np.random.PCG64((seed, stream, exchange)).random_raw())


class Network:
    """`down(t, j, i)` says whether the link from j to i is down, and `off(t, i)` an agent."""

    def __init__(
        self,
        graph,
        directed=False,
        delay=0,
        loss=0,
        asleep=0,
        seed=0,
        down=None,
        off=None,
        exchanges=1,
        round_weights=False,
    ):
        self.graph = graph if directed else graph.to_undirected().to_directed()
        self.directed, self.seed = directed, seed
        self.exchanges, self.round_weights = exchanges, round_weights
        self.delay, self.loss, self.sleep = delay, loss, asleep
        self.down, self.off = down or (lambda *_: False), off or (lambda *_: False)
        self.W = self.rule(self.graph)
        self.travelling, self.sent, self.lost, self.ages = [], 0, 0, []

    def rule(self, graph):
        if not self.directed:
            return lazy_metropolis(graph.to_undirected())
        w = np.zeros((len(graph), len(graph)))
        for j, i in graph.edges:
            w[i, j] = 1 / (2 * (1 + graph.in_degree[i]))
        return w

    def working(self, t):
        """Return the graph of round t."""
        return nx.restricted_view(self.graph, [], [e for e in self.graph.edges if self.down(t, *e)])

    def weight(self, t, i, j):
        return (self.rule(self.working(t)) if self.round_weights else self.W)[i, j]

    def draw(self, stream, t, name, exchange=0):
        key = stream_key(self.seed, stream, exchange)
        return (split_mix(split_mix(key + name) ^ split_mix(t)) >> 11) / 2**53

    def awake(self, t):
        return [
            i
            for i in sorted(self.graph)
            if self.draw(SLEEP, t, i) >= self.sleep and not self.off(t, i)
        ]

    def rounds_late(self, t, j, i, exchange):
        if callable(self.delay):
            return self.delay(t, j, i)
        least, most = (self.delay, self.delay) if isinstance(self.delay, int) else self.delay
        return least + int(self.draw(DELAY, t, j << 32 | i, exchange) * (most - least + 1))

    def carry(self, t, message_of, exchange=0):
        """Return for each agent that is awake its inbox: (sender, sent, value), in that order."""
        inboxes = {i: [] for i in self.awake(t)}
        for j, i in self.graph.edges:
            if j in inboxes and not self.down(t, j, i):
                self.sent += 1
                if self.draw(LOSS, t, j << 32 | i, exchange) < self.loss:
                    self.lost += 1
                else:
                    due = t + self.rounds_late(t, j, i, exchange), exchange
                    self.travelling.append((due, i, j, t, message_of(j)))
        for _, i, j, sent, value in sorted(m for m in self.travelling if m[0] == (t, exchange)):
            if i in inboxes:
                inboxes[i].append((j, sent, value))
                self.ages.append(t - sent)
            else:
                self.lost += 1
        self.travelling = [m for m in self.travelling if m[0] != (t, exchange)]
        return inboxes

    def average(self, i, own, inbox):
        newest = {j: (self.weight(sent, i, j), value) for j, sent, value in inbox}
        heard = sum(weight for weight, _ in newest.values())
        pull = sum(weight * (value - own) for weight, value in newest.values())
        return own + pull / max(heard, 1)

    def counts(self):
        """Return what the summary's `communication` must hold."""
        return {
            "messages": self.sent,
            "delivered": len(self.ages),
            "lost": self.lost,
            "in_flight": len(self.travelling),
            "mean_age": sum(self.ages) / len(self.ages),
            "max_age": max(self.ages),
        }


def dopbc(game, network, cap):
    """Algorithm 1 with the step T^-1/2. Return the executed actions."""
    z, alpha = np.tile(np.r_[game.x0, np.zeros(game.m)], (game.N, 1)), game.T**-0.5
    action, actions = game.x0.copy(), []
    for t in range(1, game.T + 1):
        for exchange in range(network.exchanges):
            for i, inbox in network.carry(t, z.copy().__getitem__, exchange).items():
                z[i] = network.average(i, z[i], inbox)
        for i in network.awake(t):
            block = game.own[i]
            x, lam = z[i, : game.d].copy(), z[i, game.d :].copy()
            action[block] = x[block]
            d = (game.grad_f(t, x) + lam @ game.A[t - 1])[block]
            z[i, block] = game.project(x[block] - alpha * d, block)
            z[i, game.d :] = np.clip(lam + alpha * game.g(t, x), 0, cap)
        actions.append(action.copy())
    return np.array(actions)


def relay(game, network, routes=None):
    """`relay --step constant --step-scale 1`. Without `routes`, a block is taken from anyone.

    `routes[j][i]` is the path of j's block to i.
    """
    x, lam = np.tile(game.x0, (game.N, 1)), np.zeros((game.N, game.m))
    stamps, action, actions = np.zeros((game.N, game.N)), game.x0.copy(), []
    for t in range(1, game.T + 1):
        for i in network.awake(t):
            stamps[i, i] = t
        messages = [(x[j].copy(), stamps[j].copy(), lam[j].copy()) for j in range(game.N)]
        for i, inbox in network.carry(t, messages.__getitem__).items():
            for sender, _, (values, theirs, _) in inbox:
                for j in set(range(game.N)) - {i}:
                    if theirs[j] > stamps[i, j] and (not routes or routes[j][i][-2] == sender):
                        x[i, game.own[j]], stamps[i, j] = values[game.own[j]], theirs[j]
            lam[i] = network.average(i, lam[i], [(j, s, value[2]) for j, s, value in inbox])
            block, g = game.own[i], game.g(t, x[i])
            action[block] = x[i, block]
            d = (game.grad_f(t, x[i]) + (lam[i] * (g > 0)) @ game.A[t - 1])[block]
            x[i, block] = game.project(x[i, block] - d / game.T**0.5, block)
            lam[i] += np.maximum(g, 0) / game.T**0.5
        actions.append(action.copy())
    return np.array(actions)


def epochs(game, epoch, gain, cost_gradient, constraint_gradient, s=1 / 3):
    """`relay-epochs` as one learner on a box. Return the executed actions."""
    widths, x, actions = game.upper - game.lower, game.x0, []
    b = (s + 1 / s) / 2**0.5 * np.linalg.norm(widths) * (epoch * game.T) ** 0.5
    queues, squares = np.zeros(game.m), np.zeros(game.d)
    constraints = Constraints(game)
    for first in range(1, game.T + 1, epoch):
        rounds = range(first, min(first + epoch, game.T + 1))
        actions += [x] * len(rounds)
        seen = {t: constraints.at(t, x) for t in rounds}
        queues += sum(np.maximum(g, 0) for g, _ in seen.values())
        growth = np.exp(queues / (2 * b * constraint_gradient)) - 1
        mu = gain * cost_gradient / constraint_gradient * growth
        gamma = sum(game.grad_f(t, x) + (mu * (g > 0)) @ jac for t, (g, jac) in seen.items())
        squares += gamma**2
        x = game.project(x - s * widths * gamma / np.sqrt(2 * squares))
    return np.array(actions)


# One way round five agents, with two short cuts, so that in-degrees and out-degrees differ.
LOPSIDED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (3, 2), (0, 3)])
ALL_FAULTS = {"directed": True, "delay": (0, 3), "loss": 0.25, "asleep": 0.2}
FAULTS = [{name: value} for name, value in ALL_FAULTS.items()] + [{"delay": 2}, ALL_FAULTS]
