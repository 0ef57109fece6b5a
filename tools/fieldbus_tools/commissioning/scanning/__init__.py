"""Finding devices. Nothing here writes to one."""
