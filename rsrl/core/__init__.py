"""What every other package builds on: errors and checks, results, files, signals and workers."""
