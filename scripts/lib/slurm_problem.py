"""A problem that lasts as long as a test needs, without using the processor meanwhile."""

import os
import time

import numpy as np

from mpi_dopbc import Box, Problem


class Paced(Problem):
    """Where SLOW is set, a job's first launch takes 2 s a round. The numbers stay the same."""

    def __init__(self, agents):
        self.sets = [Box(-1, 1)] * agents

    def feedback(self, t, rng):
        if t > 2 and "SLOW" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            time.sleep(2)
        return rng.normal(size=len(self.sets))

    def cost(self, x, record):
        return (x - record) @ (x - record) + np.sum(x) ** 2

    def cost_gradient(self, x, record):
        return 2 * (x - record) + 2 * np.sum(x)
