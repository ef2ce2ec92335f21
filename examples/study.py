"""Your own algorithm, at two values of its parameter, against two built-in ones over 5 seeds."""

from algorithm_1 import Plain

import mpi_dopbc

methods = {"Ours": (Plain, {"set": {"exponent": [0.3, 0.5]}}), "DOPBC": "dopbc", "Relay": "relay"}
study = mpi_dopbc.compare(algorithm=methods, agents=8, rounds=300, seed=range(5))
study.figures["rounds"].savefig("study.pdf")  # regret / t and violation / t, with 95% bands
print(study.latex("study.tex"))
