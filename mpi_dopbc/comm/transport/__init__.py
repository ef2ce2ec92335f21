"""Neighbour exchange, broadcast, gather and abort. The only package that imports mpi4py."""
