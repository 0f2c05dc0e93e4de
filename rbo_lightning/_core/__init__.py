"""What the oracles are made of: the user's hooks, checks, autograd and ranks."""
