"""Risk-sensitive reinforcement learning: measure the tail of the return, and train it away."""
