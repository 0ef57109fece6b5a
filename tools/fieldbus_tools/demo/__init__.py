"""A tour of the toolkit on a simulated plant."""
