"""Tasks and the runs that train them."""
