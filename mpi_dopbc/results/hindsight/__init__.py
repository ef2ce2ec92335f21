"""The best fixed action in hindsight: least total cost, subject to every round's constraints."""

from mpi_dopbc.results.hindsight.solve import Hindsight, best_fixed_action

__all__ = ["Hindsight", "best_fixed_action"]
