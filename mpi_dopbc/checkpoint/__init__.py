"""Saving a run, and going on with it only if it is still the same run."""
