"""Your own algorithm against two built-in ones, over 5 seeds and two values of its parameter."""

from algorithm_1 import Plain

import mpi_dopbc

options = {"agents": 8, "rounds": 300, "seed": range(5), "set": {"exponent": [0.3, 0.5]}}
study = mpi_dopbc.compare(algorithm=[Plain, "dopbc", "relay"], **options)
study.figures["rounds"].savefig("study.pdf")  # regret / t and violation / t, with 95% bands
print(study.latex("study.tex"))
