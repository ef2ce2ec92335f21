"""The methods of the common form and its measures, as their sources print them, agent by agent.

The problem is `instances.Regression`, and the network one of `network_transcriptions`.
"""

import numpy as np

from mpi_dopbc.arrays import Purpose, generator

from instances import Regression

PROBLEM = Regression()
CENTRE, RADIUS, N, D, M = np.array([0.1, 0, 0]), 1.5, 5, 3, 2


def project(x, radius=RADIUS):
    distance = np.linalg.norm(x - CENTRE)
    return x if distance <= radius else CENTRE + (x - CENTRE) * radius / distance


def dogd(rows, network, scale):
    """Average, play, and descend with the step scale / sqrt(t). Return the T x N points."""
    x, played, actions = np.tile(CENTRE, (N, 1)), np.tile(CENTRE, (N, 1)), []
    for t, row in enumerate(rows, 1):
        for i, inbox in network.carry(t, x.copy().__getitem__).items():
            played[i] = network.average(i, x[i], inbox)
            x[i] = project(played[i] - scale / t**0.5 * PROBLEM.cost_gradient(played[i], row[i]))
        actions.append(played.copy())
    return np.array(actions)


def yuan(rows, network, G, c=0.5, sigma=None, bandit=False, seed=0):
    """Algorithms 1 and 2 of Yuan, Proutiere and Shi, with the steps of their Theorems 1 to 4."""
    T = len(rows)
    epsilon = bandit * T ** -(1 / 3 if sigma else c / 3)

    def beta(t):
        return 1 / (sigma * t) if sigma else 1 / (2 * M * G**2 * T**c)

    def eta(t):
        return 2 * M * G**2 / (sigma * t) if sigma else T**-c

    y, played, actions = np.tile(CENTRE, (N, 1)), np.tile(CENTRE, (N, 1)), []
    for t, row in enumerate(rows, 1):
        directions = generator(seed, Purpose.DIRECTIONS, t).standard_normal((N, D))
        for i, inbox in network.carry(t, y.copy().__getitem__).items():
            x = played[i] = project(network.average(i, y[i], inbox), RADIUS - epsilon)
            g, jacobian = PROBLEM.constraint(x, row[i]), PROBLEM.constraint_jacobian(x, row[i])
            dual = np.maximum(g, 0) / eta(t - 1) if t > 1 else np.zeros(M)
            gradient = PROBLEM.cost_gradient(x, row[i])
            if bandit:
                u = directions[i] / np.linalg.norm(directions[i])
                gradient = D / epsilon * PROBLEM.cost(x + epsilon * u, row[i]) * u
            y[i] = x - beta(t) * (gradient + dual @ np.array(jacobian))
        actions.append(played.copy())
    return np.array(actions)


def totals(actions, rows):
    """Return each agent's cost on everybody's losses, and the mean violation and net violation."""
    costs, excess, signed = np.zeros(N), np.zeros(M), np.zeros(M)
    for points, row in zip(actions, rows, strict=True):
        for i, j in np.ndindex(N, N):
            g = PROBLEM.constraint(points[i], row[j])
            costs[i] += PROBLEM.cost(points[i], row[j])
            excess, signed = excess + np.maximum(g, 0) / N, signed + g / N
    return costs, excess, np.maximum(signed, 0)


# By name: the options of a run, and the same in plain code.
METHODS = {
    "dogd": ({"algorithm": "dogd", "step_scale": 0.7}, lambda *given: dogd(*given, 0.7)),
    "yuan": (
        {"algorithm": "yuan2022", "step_exponent": 0.4, "set": {"gradient_bound": 0.6}},
        lambda *given: yuan(*given, 0.6, c=0.4),
    ),
    "yuan-strongly-convex": (
        {"algorithm": "yuan2022", "set": {"gradient_bound": 2, "strong_convexity": 0.8}},
        lambda *given: yuan(*given, 2, sigma=0.8),
    ),
    "yuan-bandit": (
        {"algorithm": "yuan2022-bandit", "step_exponent": 0.75, "set": {"gradient_bound": 0.6}},
        lambda *given: yuan(*given, 0.6, c=0.75, bandit=True),
    ),
    "yuan-bandit-strongly-convex": (
        {"algorithm": "yuan2022-bandit", "set": {"gradient_bound": 2, "strong_convexity": 0.8}},
        lambda *given: yuan(*given, 2, sigma=0.8, bandit=True),
    ),
}
