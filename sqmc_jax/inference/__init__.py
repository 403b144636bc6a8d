"""Parameter inference built on the filter: PMMH, SMC², fitting and tempering."""
