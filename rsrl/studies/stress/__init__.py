"""How much of each disturbance a policy tolerates, and how much breaks it."""
