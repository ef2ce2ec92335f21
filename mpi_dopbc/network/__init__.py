"""The agents' network: its graph, its consensus weights, and its place on the ranks."""
