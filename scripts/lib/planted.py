"""An agent and a problem with known delays, against which the timings of a run are checked."""

import os
import time

import numpy as np

from mpi_dopbc import Agent, Box, Problem


class Sleeper(Agent):
    """Sleeps in each update, and sends a message that was made once.

    Args:
        seconds: Every agent's sleep.
        extra: Agent 1's sleep on top of that.
        numbers: The length of the message.
        disk: The seconds that each checkpoint's renaming takes on agent 0's rank.
    """

    def __init__(self, me, seconds=0.02, extra=0.0, numbers=4, disk=0.0):
        self.me, self.seconds, self.disk = me, seconds + extra * (me.index == 1), disk
        type(self).message = np.ones(numbers)

    def send(self, t):
        if t == 1 and self.disk and self.me.index == 0:
            replace = os.replace
            os.replace = lambda *paths: (time.sleep(self.disk), replace(*paths))
        return self.message

    def act(self, t, inbox):
        return self.me.start[self.me.block]

    def update(self, t, feedback):
        time.sleep(self.seconds)


class Drowsy(Problem):
    """Its feedback takes so many seconds a round."""

    def __init__(self, agents, seconds=0.0):
        self.sets, self.seconds = [Box(0, 1)] * agents, seconds

    def feedback(self, t, rng):
        if self.seconds:
            time.sleep(self.seconds)
        return [0.5]

    def cost(self, x, record):
        return np.sum((x - record[0]) ** 2)

    def cost_gradient(self, x, record):
        return 2 * (x - record[0])
