"""What inference aims at: the parameters that move, their supports, and the likelihood."""
