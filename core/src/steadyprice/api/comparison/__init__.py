"""Benchmarking of several pipelines on several cases."""
