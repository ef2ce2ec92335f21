"""Measurements of the machine rather than of a run: the logic of `bench` and `doctor`."""
