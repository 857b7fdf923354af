"""Ways to step many episodes of an environment at once, behind one batch protocol."""
