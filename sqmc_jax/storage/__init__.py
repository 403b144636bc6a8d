"""`save` and `load`: any result, in a file of numbers and no code."""
