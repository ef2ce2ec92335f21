"""Push-sum with running sums: the exact mean over one-way links that lose and delay messages.

Plain averaging needs a doubly stochastic W, and loses a little of the mean with every lost message.
In push-sum an agent holds a value and a weight, and pushes equal shares of both to its
out-neighbours; their ratio tends to the mean. Here a message is the running sum of all the shares
that the agent has ever pushed, so the next one that arrives makes up for any that were lost
(Hadjicostis, Vaidya and Dominguez-Garcia).

    python -m mpi_dopbc --problem push_sum.py:Mean --algorithm push_sum.py:PushSum \
        --topology exponential --directed --loss 0.3 --delay 0:3 -T 500
"""

import numpy as np

from mpi_dopbc import Agent, Box, Problem


class PushSum(Agent):
    """Each agent plays its estimate of the mean of the agents' starting blocks."""

    def __init__(self, me):
        self.me = me
        self.mass = np.append(me.start[me.block], 1.0)  # the value, and then the weight
        self.pushed = np.zeros_like(self.mass)  # to each out-neighbour, in all
        self.taken = dict.fromkeys(me.in_neighbours, (0, 0.0))  # the round sent, and the sum

    def send(self, t):
        self.mass = self.mass / (1 + len(self.me.out_neighbours))
        self.pushed = self.pushed + self.mass
        return self.pushed

    def act(self, t, inbox):
        for message in inbox:
            newest, taken = self.taken[message.sender]
            if message.sent > newest:  # a message that was overtaken holds nothing new
                self.mass = self.mass + (message.value - taken)
                self.taken[message.sender] = message.sent, message.value
        return self.me.set.project(self.mass[:-1] / self.mass[-1])

    def update(self, t, feedback):
        """Averaging needs no feedback."""


class Mean(Problem):
    """Each agent starts at a private number. The cost is the squared error from their mean."""

    def __init__(self, agents, seed):
        self.sets = [Box(0, 1)] * agents
        self.start = np.random.default_rng(seed).random(agents)

    def cost(self, x, record):
        return np.sum((x - self.start.mean()) ** 2)

    def cost_gradient(self, x, record):
        return 2 * (x - self.start.mean())
