"""Electric cars that charge overnight behind one feeder.

A round is a night. Each car must take a fixed amount of energy during the hours in which it is
plugged in, and plans that before the night's prices and household load are known. The cars are
coupled by the cost, which rises with the square of the total load, and by the feeder's limit in
each hour. Run it as a script, or as

    python -m mpi_dopbc --problem car_charging.py:Cars --agents 12 --algorithm relay -T 365
"""

import cvxpy as cp
import numpy as np

import mpi_dopbc
from mpi_dopbc import FixedSumBox, Problem

HOURS = np.arange(18, 32)  # from 18:00 to 08:00 the next morning
TARIFF = np.where((HOURS >= 24) & (HOURS < 29), 0.10, 0.30)  # for a kWh; cheap from 00:00 to 05:00
HOUSEHOLD = 0.5 + 1.5 * np.exp(-((HOURS - 19) ** 2) / 8)  # kW for each home, with an evening peak


class Cars(Problem):
    """f_t is the price of the charging plus a charge on the square of each hour's total load.

    x holds the power in kW of each car in each hour, one car after another. A record has two rows:
    the prices, and the load of the homes.

    Args:
        agents: The number of cars, each at a home of its own.
        seed: Draws each car's hours and need.
        charger: The most power that a car can take, in kW.
        feeder: The most power that the feeder can carry, in kW for each home.
        congestion: The weight of the squared load.
    """

    constraints = len(HOURS)

    def __init__(self, agents, seed, charger=7.0, feeder=3.0, congestion=0.01):
        rng = np.random.default_rng(seed)
        self.sets = []
        for _ in range(agents):
            plugged_in = (rng.integers(18, 23) <= HOURS) & (rng.integers(29, 33) > HOURS)
            self.sets.append(FixedSumBox(0, charger * plugged_in, total=rng.uniform(8, 20)))
        self.cars, self.limit, self.congestion = agents, feeder * agents, congestion / agents

    def feedback(self, t, rng):
        season = 1 + 0.15 * np.cos(2 * np.pi * t / 365)
        prices, loads = rng.uniform(0.9, 1.1, (2, len(HOURS)))
        return [TARIFF * prices, self.cars * season * HOUSEHOLD * loads]

    def charging(self, x):
        """Return the total power of the cars in each hour."""
        return x.reshape(self.cars, len(HOURS)).sum(axis=0)

    def cost(self, x, record):
        prices, homes = record
        return prices @ self.charging(x) + self.congestion * np.sum((homes + self.charging(x)) ** 2)

    def constraint(self, x, record):
        return record[1] + self.charging(x) - self.limit

    # An agent needs the derivatives in its own 14 values only, so only those are worked out.

    def cost_gradient_block(self, x, record, agent):
        prices, homes = record
        return prices + 2 * self.congestion * (homes + self.charging(x))

    def constraint_jacobian_block(self, x, record, agent):
        return np.eye(len(HOURS))

    # The same again for CVXPY, over all the nights at once. These two are optional.

    def cvxpy_charging(self, x):
        return cp.sum(cp.reshape(x, (self.cars, len(HOURS)), order="C"), axis=0)

    def cvxpy_cost(self, x, records):
        prices, homes = records.mean(axis=0)  # the means give the total up to a constant
        power = self.cvxpy_charging(x)
        return len(records) * (prices @ power + self.congestion * cp.sum_squares(homes + power))

    def cvxpy_constraints(self, x, records):
        return [records[:, 1].max(axis=0) + self.cvxpy_charging(x) <= self.limit]


if __name__ == "__main__":
    result = mpi_dopbc.run(problem=Cars, agents=12, rounds=365, algorithm="relay")
    print(f"cost {result.cost:.0f}, where the best fixed plan costs {result.hindsight_cost:.0f}")
    print(f"the worst hour is over the feeder's limit by {result.violation.max():.0f} kWh in all")
