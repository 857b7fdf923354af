"""Policy, wrappers, physics and bookkeeping in one compiled loop, for rsrl's own simulators."""
