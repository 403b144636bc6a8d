"""The parts of a step that no user writes, each with a plain JAX body and a native one.

The plain body is the definition. It runs on accelerators, so it has no branch on the data.
"""
