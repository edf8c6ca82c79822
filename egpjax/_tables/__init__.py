"""From a file or a data frame to columns of numbers. It knows nothing of models."""
