"""Grids of runs on the same streams, and the slopes in T that they show."""

# The options that take a list. The last one varies fastest.
AXES = (
    "topology", "agents", "link_failure", "algorithm", "step", "step_exponent", "step_scale",
    "compress", "trigger", "rounds", "seed",
)  # fmt: skip
