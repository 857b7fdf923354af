"""`rsrl demo`: audit a policy that ships with rsrl, harden it, audit it again, and export it."""
