"""Gradient tracking: agents average their beliefs, and also their estimates of the gradient.

An agent uses only its own block of the gradient. Its tracker follows the whole gradient all the
same, since the trackers are averaged and each agent adds the change in its own block. So every
agent can move its whole belief, where in DOPBC it moves only its own block.

    python -m mpi_dopbc --algorithm gradient_tracking.py:GradientTracking --set step=0.3
"""

import numpy as np

from mpi_dopbc import Agent


class GradientTracking(Agent):
    """Steps are in the units of the set's diameter and of the gradients that the agent has seen.

    Args:
        step: The primal step, as a share of the joint set's diameter.
        dual_step: The same for the dual, whose unit is the cost's slope over a constraint's.
    """

    def __init__(self, me, step=0.3, dual_step=1.0):
        self.me, self.step, self.dual_step = me, step, dual_step
        self.belief, self.dual = me.start, np.zeros(me.constraints)
        self.tracker = np.zeros(me.dimension)  # the agents' mean of these is the gradient
        self.own_part = np.zeros(me.set.size)  # what this agent last put into the trackers
        self.squares = np.zeros(2)  # running sums of the squared slopes of f and of g

    def send(self, t):
        return np.concatenate([self.belief, self.tracker, self.dual, self.squares])

    def act(self, t, inbox):
        d, m = self.me.dimension, self.me.constraints
        parts = np.split(inbox.average(), [d, 2 * d, 2 * d + m])
        self.belief, self.tracker, self.dual, self.squares = parts
        return self.belief[self.me.block]

    def update(self, t, feedback):
        me, x = self.me, self.belief
        gradient = feedback.cost_gradient(x)[me.block]
        jacobian = feedback.constraint_jacobian(x)[:, me.block]
        own_part = me.agents * (gradient + self.dual @ jacobian)
        self.tracker[me.block] += own_part - self.own_part
        self.own_part = own_part

        slopes = [gradient @ gradient, (jacobian**2).sum() / max(me.constraints, 1)]
        self.squares += me.agents * np.array(slopes)
        cost_sum, constraint_sum = np.sqrt(self.squares)  # each is about sqrt(t) times a slope
        diameter = me.joint_set.diameter
        if cost_sum > 0 and constraint_sum > 0:
            rate = self.dual_step * cost_sum / (constraint_sum**2 * diameter)
            self.dual = np.maximum(self.dual + rate * feedback.constraint(x), 0)
        if cost_sum > 0:
            self.belief = me.joint_set.project(x - self.step * diameter / cost_sum * self.tracker)
