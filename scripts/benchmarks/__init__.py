"""The parts of scripts/benchmark, one to a file. Each has `run(options)`, and its file's name is its name."""
