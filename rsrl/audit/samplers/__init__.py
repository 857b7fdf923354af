"""Ways to draw weighted episodes, the searches that fit them, and the choice among them."""
