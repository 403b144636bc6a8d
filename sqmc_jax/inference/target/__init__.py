"""The parameters that inference moves: their scales, their priors and their starts."""
