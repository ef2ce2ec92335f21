"""The round loop on every rank, and rank 0's other parts: environment, checkpoints, set-up."""
