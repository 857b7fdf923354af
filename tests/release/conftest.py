collect_ignore = ["examples"]  # scripts, which collecting doctests would run
