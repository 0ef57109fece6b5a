"""Any vendor's DP slave, from its GSD file."""
