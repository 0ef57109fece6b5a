"""Decoding CAN frames in columns. All knowledge of the protocols stays with the single-frame decoders."""
