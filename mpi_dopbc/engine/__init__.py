"""The round loop, which every rank runs for the agents that it hosts."""
