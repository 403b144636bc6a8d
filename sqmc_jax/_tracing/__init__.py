"""All that reads a jaxpr: batching, dependence, jumps and sizes.

It leans on JAX's internals, so it is the one place to mend when JAX changes.
"""
