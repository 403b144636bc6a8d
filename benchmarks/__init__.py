"""Benchmarks. Run them with `make bench`; docs/performance.md explains the method."""
