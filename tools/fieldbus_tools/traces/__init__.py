"""Decode whole traces in columns, and watch a live bus."""
