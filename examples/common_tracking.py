"""Gradient tracking in the common form: agents average their points, and their gradients too.

Agent i sees only its own loss. Its tracker follows the mean of all agents' gradients all the same,
since the trackers are averaged and each agent adds the change in its own gradient. So a constant
step reaches the optimum of fixed losses exactly, where `dogd` stops at a distance.

    python -m mpi_dopbc --problem logistic --algorithm common_tracking.py:Tracking --set step=0.1
"""

import numpy as np

from mpi_dopbc import Agent


class Tracking(Agent):
    """It takes no account of constraints, and its step is in the problem's own units."""

    def __init__(self, me, step=0.1):
        self.me, self.step = me, step
        self.belief = me.start
        self.tracker = np.zeros(me.dimension)  # the agents' mean of these is their mean gradient
        self.gradient = np.zeros(me.dimension)  # what this agent last put into the trackers

    def send(self, t):
        return np.concatenate([self.belief, self.tracker])

    def act(self, t, inbox):
        self.belief, self.tracker = np.split(inbox.average(), 2)
        return self.belief

    def update(self, t, feedback):
        gradient = feedback.cost_gradient(self.belief)
        self.tracker = self.tracker + gradient - self.gradient
        self.gradient = gradient
        self.belief = self.me.set.project(self.belief - self.step * self.tracker)
