"""Tasks, the runs and sweeps that train them, and what is measured and said of those."""
