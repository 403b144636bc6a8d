"""The filters that users call, and that they hand to other algorithms."""
