"""Distributed online primal-dual optimisation with belief consensus, one MPI rank an agent."""

__version__ = "0.1.0"
