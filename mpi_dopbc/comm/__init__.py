"""Communication between neighbours: messages, the faults that they meet, and MPI."""
