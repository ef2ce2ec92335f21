"""A portfolio that several desks share, with the derivatives left to JAX.

Each desk divides its part of the capital among its own assets. The cost is minus the logarithm of
the whole portfolio's growth in a round, and its variance must stay below a limit. It needs JAX on
every rank. Run it as a script, or as

    python -m mpi_dopbc --problem jax_portfolio.py:Portfolio --agents 4 -T 500

JAX computes in float32, which is good for about five digits. For more, set JAX_ENABLE_X64=1 in the
environment of every rank. A call to `jax.config.update` in this file would reach rank 0 alone.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mpi_dopbc
from mpi_dopbc import Problem, Simplex


def log_loss(x, returns):
    return -jnp.log1p(returns @ x)


def excess_variance(x, covariance, limit):
    return x @ covariance @ x - limit


loss, loss_gradient = jax.jit(log_loss), jax.jit(jax.grad(log_loss))
risk, risk_gradient = jax.jit(excess_variance), jax.jit(jax.grad(excess_variance))


class Portfolio(Problem):
    """x holds the share of the capital in each asset, and a record holds the assets' returns.

    Args:
        agents: The number of desks, which have equal parts of the capital.
        assets: The number of assets at each desk. The more volatile ones earn more.
        volatility: The most that the standard deviation of the portfolio's return may be.
    """

    constraints = 1

    def __init__(self, agents, assets=5, volatility=0.03):
        self.sets = [Simplex(assets, total=1 / agents)] * agents
        self.spread = np.tile(np.linspace(0.01, 0.1, assets), agents)
        # Half of each asset's variance is its own, and half comes from the market.
        self.covariance = (np.diag(self.spread**2) + np.outer(self.spread, self.spread)) / 2
        self.limit = volatility**2

    def feedback(self, t, rng):
        shocks = (rng.normal(size=len(self.spread)) + rng.normal()) / np.sqrt(2)
        return self.spread * (0.3 + shocks)

    def cost(self, x, record):
        return loss(x, record)

    def cost_gradient(self, x, record):
        return loss_gradient(x, record)

    def constraint(self, x, record):
        return risk(x, self.covariance, self.limit)

    def constraint_jacobian(self, x, record):
        return risk_gradient(x, self.covariance, self.limit)


if __name__ == "__main__":
    result = mpi_dopbc.run(problem=Portfolio, agents=4, rounds=500, algorithm="relay")
    print(
        f"log growth {-result.cost:.3f}; the best fixed portfolio has {-result.hindsight_cost:.3f}"
    )
