"""Your own algorithm against two built-in ones, over 5 seeds and two values of a parameter."""

from algorithm_1 import Plain

import mpi_dopbc

options = {"agents": 8, "rounds": 500, "seed": range(5), "param": {"drift": [0, 0.03]}}
study = mpi_dopbc.compare(algorithm=[Plain, "dopbc", "relay"], **options)
study.figures["rounds"].savefig("study.pdf")  # regret / t and violation / t, with 95% bands
print(study.latex("study.tex"))
