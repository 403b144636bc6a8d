"""Parameter inference built on the filter: PMMH, fitting and tempering."""
