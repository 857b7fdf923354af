"""MuJoCo's equations for robots that move in a plane, compiled."""
