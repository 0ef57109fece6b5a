"""Pytest fixtures for testing rig scripts without hardware."""
