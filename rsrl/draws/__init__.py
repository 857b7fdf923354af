"""An episode's random draws: their addresses, their values, and the generator that serves them."""
