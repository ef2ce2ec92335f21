"""Metrics, the hindsight optimum, and the files of a run folder."""
