"""Data as people hold it, turned into a `Data`, and the `Step` of it that a model sees."""
