"""The model of a fleet and its gauge: its likelihood, its predictions and its simulation."""
