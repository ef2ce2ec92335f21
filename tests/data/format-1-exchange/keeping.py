"""The algorithm of the fixture `own-algorithm`, which holds this file's checksum."""

import numpy as np

from mpi_dopbc import Agent


class Keeping(Agent):
    def __init__(self, me):
        self.me, self.rng, self.latest = me, me.rng(0), {}
        self.whole = np.append(me.start, 0.0)
        self.belief = self.whole[:-1]

    def send(self, t):
        return self.whole.astype(np.float32 if t % 2 else np.float64)

    def act(self, t, inbox):
        self.latest |= {message.sender: message for message in inbox}
        for message in self.latest.values():
            self.whole += (message.value - self.whole) / (3 + t - message.sent)
        return self.me.set.project(self.belief[self.me.block])

    def update(self, t, feedback):
        self.belief -= feedback.cost_gradient(self.belief) * self.rng.random() / t
