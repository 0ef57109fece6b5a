"""Simulated slaves, IF-PB1 cards and PLCs."""
