"""The best fixed action in hindsight: least total cost, subject to every round's constraints."""

from mpi_dopbc.results.hindsight.cuts import History
from mpi_dopbc.results.hindsight.solve import Hindsight, best_fixed_action

__all__ = ["Hindsight", "History", "best_fixed_action"]
