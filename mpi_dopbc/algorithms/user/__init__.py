"""A user's own algorithm: the public `Agent`, and its adaptation to a `Method`."""
