"""The built-in executors, which run oracles in this process or in worker processes."""
