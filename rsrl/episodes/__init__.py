"""Running a policy in an environment: rollouts, their records, and replay."""
