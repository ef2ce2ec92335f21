"""Grids of runs on the same streams, and the means, spreads and slopes that they show.

An *axis* is an option with a list of values, and a *cell* is one choice of a value on each axis.
Each key of `--param`, `--set` and their like is an option of its own here, named as in `param.k`.
A *labelled method* is an algorithm under a name of the user's choice, with options of its own.
"""

from mpi_dopbc.settings import LAUNCH_OPTIONS, OPTIONS

# The options that may be axes: all but those that only say what to write or how to launch.
SWEEPABLE = tuple(
    name
    for name, option in OPTIONS.items()
    if name not in LAUNCH_OPTIONS and option.metadata["group"] != "output"
)
# The options that a labelled method may have for itself. They change neither the problem, nor the
# graph, nor anything that is drawn at random, so all methods still face the same.
OWN_OPTIONS = tuple(
    name
    for name in SWEEPABLE
    if OPTIONS[name].metadata["group"] == "algorithm" or name in ("weights", "round_weights")
)
# The options with which every row of `compare.csv` begins. The last one varies fastest.
AXES = (
    "topology", "agents", "link_failure", "algorithm", "step", "step_exponent", "step_scale",
    "compress", "trigger", "rounds", "seed",
)  # fmt: skip
