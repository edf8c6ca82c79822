"""Readings of units over time, and what can be told from them without a model."""
