"""Algorithm 1 with messages that are noisy, for privacy, and quantised, to save bytes.

An agent adds Laplace noise to its belief and its dual, and rounds each number at random to one of
2^bits levels. A message is then one byte a number, or two above 8 bits. The noise hides what an
agent has learnt only to a degree: working out the privacy budget is left to your analysis.

    python -m mpi_dopbc --algorithm private_quantised.py:PrivateQuantised --set bits=6
"""

import numpy as np

from mpi_dopbc import Agent


class PrivateQuantised(Agent):
    """Every number is sent as its place between two bounds that all agents know.

    Args:
        bits: The bits of each number, from 1 to 16.
        noise: The scale of the Laplace noise, as a share of a number's range.
        step: The factor of the step T^-1/2.
        dual_max: The upper bound of the dual.
    """

    def __init__(self, me, bits=8, noise=0.002, step=4.0, dual_max=4.0):
        if bits not in range(1, 17):
            raise ValueError("bits must be a whole number from 1 to 16")
        self.me, self.noise, self.dual_max = me, noise, dual_max
        self.alpha, self.levels = step * me.rounds**-0.5, 2**bits - 1
        self.belief, self.dual = me.start, np.zeros(me.constraints)
        self.lower = np.r_[me.joint_set.lower, np.zeros(me.constraints)]
        self.widths = np.r_[me.joint_set.upper, np.full(me.constraints, dual_max)] - self.lower

    def send(self, t):
        rng, count = self.me.rng(t), len(self.lower)
        offsets = np.r_[self.belief, self.dual] - self.lower
        shares = offsets / np.where(self.widths > 0, self.widths, 1)
        shares += rng.laplace(0, self.noise, count)
        codes = np.floor(shares * self.levels + rng.random(count))  # right on average
        self.codes = codes.clip(0, self.levels).astype(np.min_scalar_type(self.levels))
        return self.codes

    def act(self, t, inbox):
        # Neighbours pull on the exact state by the difference of their messages, so that what one
        # gains the other loses, and the noise does not move the agents' mean.
        pull = (inbox.average() - self.codes) / self.levels * self.widths
        self.belief = self.me.joint_set.project(self.belief + pull[: self.me.dimension])
        self.dual = self.dual + pull[self.me.dimension :]
        return self.belief[self.me.block]

    def update(self, t, feedback):
        x, own = self.belief, self.me.block
        d = feedback.cost_gradient(x) + self.dual @ feedback.constraint_jacobian(x)
        self.dual = np.clip(self.dual + self.alpha * feedback.constraint(x), 0, self.dual_max)
        x[own] = self.me.set.project(x[own] - self.alpha * d[own])
