"""Each update rule as its source prints it, agent by agent, sharing no code with the package.

A function takes a `Game` and returns the executed actions, T x d.
"""

import networkx as nx
import numpy as np


def lazy_metropolis(graph):
    n = len(graph)
    m = np.zeros((n, n))
    for i, j in graph.edges:
        m[i, j] = m[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    return (np.eye(n) + m + np.diag(1 - m.sum(axis=1))) / 2


class Game:
    """The arrays of a `qp` on a graph. Rounds count from 1."""

    def __init__(self, arrays, graph, keep_tightest=False):
        self.__dict__.update(arrays, keep_tightest=keep_tightest)
        self.graph, self.W = graph, lazy_metropolis(graph)
        self.T, self.m, self.d = self.A.shape
        self.N = len(self.blocks)
        self.own = np.split(np.arange(self.d), np.cumsum(self.blocks)[:-1])

    def f(self, t, x):
        return x @ self.Q @ x / 2 + self.c[t - 1] @ x

    def grad_f(self, t, x):
        return self.Q @ x + self.c[t - 1]

    def g(self, t, x):
        return self.A[t - 1] @ x - self.b[t - 1]

    def project(self, x, block=slice(None), shrink=0.0):
        margin = shrink * (self.upper - self.lower) / 2
        return np.clip(x, (self.lower + margin)[block], (self.upper - margin)[block])

    def two_point(self, t, i, seed, function, x):
        """Estimate the derivative in block i. The directions are the run's seeded ones."""
        block = self.own[i]
        u = np.random.default_rng((seed, 4, t)).standard_normal(self.d)[block]
        u /= np.linalg.norm(u)
        delta = min(self.upper[block] - self.lower[block]) / 2 / (t + 1)
        probe = x.copy()
        probe[block] += delta * u
        return np.multiply.outer(function(t, probe) - function(t, x), u) * len(block) / delta

    def working_weights(self, t, failure, seed):
        """Return W_t. The draws are the run's seeded ones, one for each edge in order."""
        w, edges = self.W.copy(), sorted(map(sorted, self.graph.edges))
        draws = np.random.default_rng((seed, 3, t)).random(len(edges))
        for (i, j), draw in zip(edges, draws, strict=True):
            if draw < failure:
                w[i, i] += w[i, j]
                w[j, j] += w[i, j]
                w[i, j] = w[j, i] = 0
        return w


class Constraints:
    """g_t and its Jacobian as one agent learns them, perhaps from the tightest rounds so far."""

    def __init__(self, game):
        self.game, self.kept = game, [None] * game.m

    def at(self, t, x):
        game = self.game
        for k, w in enumerate(self.kept):
            if not game.keep_tightest or w is None or game.g(t, x)[k] > game.g(w, x)[k]:
                self.kept[k] = t
        g = [game.g(w, x)[k] for k, w in enumerate(self.kept)]
        jacobian = [game.A[w - 1][k] for k, w in enumerate(self.kept)]
        return np.array(g), np.reshape(jacobian, (game.m, game.d))


def dopbc(game, alpha, cap=np.inf, rectified=False, bandit=False, failure=0.0, seed=0, deltas=None):
    constraints = [Constraints(game) for _ in range(game.N)]
    x = np.tile(game.project(game.x0, shrink=bandit / 2), (game.N, 1))
    lam, actions = np.zeros((game.N, game.m)), np.zeros((game.T, game.d))
    for t in range(1, game.T + 1):
        if deltas is not None:
            deltas.append(np.linalg.norm(x - x.mean(axis=0)))
        w = game.working_weights(t, failure, seed)
        x, lam = w @ x, w @ lam
        for i, block in enumerate(game.own):
            actions[t - 1, block] = x[i, block]
            g, jac = constraints[i].at(t, x[i])
            if bandit:
                d, jac = (game.two_point(t, i, seed, h, x[i]) for h in (game.f, game.g))
            else:
                d, jac = game.grad_f(t, x[i])[block], jac[:, block]
            for k in range(game.m):
                if g[k] > 0 or not rectified:
                    d = d + lam[i, k] * jac[k]
            x[i, block] = game.project(x[i, block] - alpha(t) * d, block, bandit / (t + 2))
            lam[i] = np.clip(lam[i] + alpha(t) * (np.maximum(g, 0) if rectified else g), 0, cap)
    return actions


def relay(game, failure=0.0, seed=0):
    """The manual's recursion, on a graph whose shortest paths are unique."""
    paths = dict(nx.all_pairs_shortest_path(game.graph))
    hops = nx.average_shortest_path_length(game.graph)
    widths, constraints = game.upper - game.lower, [Constraints(game) for _ in range(game.N)]
    x, actions = np.tile(game.x0, (game.N, 1)), np.zeros((game.T, game.d))
    q, sums, squares = np.zeros((game.N, game.m)), np.zeros((game.N, 1 + game.m)), np.zeros(game.d)
    for t in range(1, game.T + 1):
        w, before = game.working_weights(t, failure, seed), x.copy()
        q, sums = w @ q, w @ sums
        for i in range(game.N):
            for j in set(range(game.N)) - {i}:
                if w[i, paths[i][j][1]] > 0:
                    x[i, game.own[j]] = before[paths[i][j][1], game.own[j]]
        for i, block in enumerate(game.own):
            actions[t - 1, block] = x[i, block]
            g, jac = constraints[i].at(t, x[i])
            d, jac = game.grad_f(t, x[i])[block], jac[:, block]
            sums[i] += [d @ d, *(jac**2).sum(axis=1)]
            norms = np.sqrt(game.N * sums[i] / t)
            z = 6 / hops**0.5 * q[i] / (norms[1:] * np.linalg.norm(widths) * t**0.5)
            lam = norms[0] / norms[1:] * np.minimum(np.exp(z) - 1, t)
            d = d + (lam * (g > 0)) @ jac
            squares[block] += d**2
            step = widths[block] / (hops * np.sqrt(2 * squares[block]))
            x[i, block] = game.project(x[i, block] - step * d, block)
            q[i] += np.maximum(g, 0)
    return actions


def yi(game, kappa, bandit=False, seed=0):
    start = game.project(game.x0, shrink=bandit / 2)
    x, q, actions = start.copy(), np.zeros((game.N, game.m)), np.zeros((game.T, game.d))
    for t in range(1, game.T + 1):
        actions[t - 1], qm, now = x, game.W @ q, x.copy()
        for i, block in enumerate(game.own):
            jac = game.A[t - 1][:, block]
            g_i = jac @ (now - start)[block] + game.g(t, start) / game.N
            gradient = game.grad_f(t, now)[block]
            if bandit:
                gradient, jac = (game.two_point(t, i, seed, h, now) for h in (game.f, game.g))
            step = t**-kappa * (gradient + jac.T @ qm[i])
            x[block] = game.project(now[block] - step, block, bandit / (t + 2))
            drift = g_i + jac @ (x - now)[block] - t**-kappa * qm[i]
            q[i] = np.maximum(qm[i] + t ** -(1 - kappa) * drift, 0)
    return actions


def yuan(game, beta, eta):
    x, lam = np.tile(game.x0, (game.N, 1)), np.zeros((game.N, game.m))
    actions = np.zeros((game.T, game.d))
    for t in range(1, game.T + 1):
        y = np.zeros_like(x)
        for i, block in enumerate(game.own):
            actions[t - 1, block] = x[i, block]
            g, d = game.g(t, x[i]), np.zeros(game.d)
            if t > 1:
                lam[i] = np.maximum(g, 0) / eta
            d[block] = game.grad_f(t, x[i])[block]
            y[i] = x[i] - beta * (d + (lam[i] * (g > 0)) @ game.A[t - 1])
        x = game.project(game.W @ y)
    return actions


def sinha_vaze(game, lipschitz):
    diameter = np.linalg.norm(game.upper - game.lower)
    beta, rate = 1 / (2 * lipschitz * diameter), 1 / (2 * np.sqrt(game.T))
    x, queue, squares, actions = game.x0, 0.0, 0.0, []
    for t in range(1, game.T + 1):
        actions.append(x)
        k = np.argmax(game.g(t, x))
        g = game.g(t, x)[k]
        queue += beta * max(g, 0)
        s = (
            beta * game.grad_f(t, x)
            + rate * np.exp(rate * queue) * beta * (g > 0) * game.A[t - 1][k]
        )
        squares += s @ s
        x = game.project(x - np.sqrt(2) * diameter / (2 * np.sqrt(squares)) * s)
    return np.array(actions)
