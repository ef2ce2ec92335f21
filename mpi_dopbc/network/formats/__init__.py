"""Topology file formats. Each module reads one into a `Draft`; `registry` lists them."""
