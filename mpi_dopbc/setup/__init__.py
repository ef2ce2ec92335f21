"""Rank 0 turns the options into a plan for the run, and refuses what cannot work."""
