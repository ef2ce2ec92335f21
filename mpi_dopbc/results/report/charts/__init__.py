"""The report's Matplotlib figures, each at the size at which a paper would print it."""
