"""The extended gamma process and its relatives, in JAX."""
