"""The algorithm of the fixture `vectorised`, which holds this file's checksum."""

import numpy as np

from mpi_dopbc import Agent


class TrackingRows(Agent, vectorised=True, exchanges=2):
    per_agent = "belief", "rounds_awake"

    def __init__(self, me):
        self.me, self.belief = me, np.tile(me.start, (len(me.index), 1))
        self.rounds_awake = np.zeros(len(me.index), int)

    def send(self, t):
        return self.belief

    def act(self, t, inbox):
        self.belief = inbox.average()
        return self.belief[self.me.block]

    def update(self, t, feedback):
        self.rounds_awake += 1
        descent = feedback.cost_gradient(self.belief) / self.rounds_awake[:, None]
        self.belief = self.me.joint_set.project(self.belief - descent)
