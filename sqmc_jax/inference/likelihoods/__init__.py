"""The `Likelihood` that every method of inference sees: of a series, a panel or a prefix."""
