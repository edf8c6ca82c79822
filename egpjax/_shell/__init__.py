"""From a public call to its formula: the cast, the checks, the batch, and the cause of a NaN."""
