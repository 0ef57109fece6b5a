"""Programmable power supplies and electronic loads on a fieldbus."""
