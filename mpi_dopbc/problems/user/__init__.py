"""A user's own problem: the public `Problem`, and its adaptation to a `Model`."""
