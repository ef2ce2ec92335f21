"""Gradient descent with compressed gossip (CHOCO-SGD of Koloskova, Stich and Jaggi), vectorised.

Every agent has a public copy of its point, which its neighbours follow. It sends what brings that
copy nearer to the point: one bit a coordinate for the signs, and one float32 for their size. The
agents then gossip on the copies. The method needs a fixed graph on which every message arrives.

    python -m mpi_dopbc --problem logistic --algorithm compressed_gossip.py:Choco
"""

import numpy as np

from mpi_dopbc import Agent


class Choco(Agent, vectorised=True):
    """`gap` is sum_j W_ij (copy_j - copy_i), so that no agent need store its neighbours' copies."""

    per_agent = "belief", "copy", "gap", "change"

    def __init__(self, me, step=1.0, gossip=0.5):
        self.me, self.step, self.gossip = me, step, gossip
        self.belief = np.tile(me.start, (len(me.index), 1))
        self.copy = self.belief.copy()
        self.gap, self.change = np.zeros((2, *self.belief.shape))

    def send(self, t):
        difference = self.belief - self.copy
        sizes = np.abs(difference).mean(axis=1, keepdims=True).astype(np.float32)
        messages = np.hstack([sizes.view(np.uint8), np.packbits(difference > 0, axis=1)])
        self.change = self.decoded(messages)
        return messages

    def decoded(self, messages):
        signs = 2.0 * np.unpackbits(messages[:, 4:], axis=1, count=self.me.dimension) - 1
        return messages[:, :4].copy().view(np.float32) * signs

    def act(self, t, inbox):
        changes = self.decoded(inbox.values) - self.change[inbox.rows]
        np.add.at(self.gap, inbox.rows, inbox.weights[:, None] * changes)
        self.copy += self.change
        self.belief = self.me.set.project(self.belief + self.gossip * self.gap)
        return self.belief

    def update(self, t, feedback):
        self.belief -= self.step * t**-0.5 * feedback.cost_gradient(self.belief)
