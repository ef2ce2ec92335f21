"""One launch of one run, from its options to its results."""
