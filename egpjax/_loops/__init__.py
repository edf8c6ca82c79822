"""Loops, blocks and compilation, tuned for a CPU and for an accelerator."""
