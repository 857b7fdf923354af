"""Laws fitted to samples, to reach tails that the samples do not."""
