"""The law of each state given all the data, from a filter's history."""
