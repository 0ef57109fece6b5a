"""Watching a live bus. Nothing here sends."""
