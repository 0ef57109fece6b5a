"""Virtual devices: the behaviour of each series, once for all its servers."""
