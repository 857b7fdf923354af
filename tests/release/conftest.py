collect_ignore = ["examples", "examples-714b23e"]  # scripts, which collecting doctests would run
