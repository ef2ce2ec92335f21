"""The parts of `routing`: its links, costs and paths, and the solver that finds an equilibrium."""
