"""The host's side of SCPI."""
