"""The soak. `python -m simulations.benchmarks.soak --help` says how to run it."""
