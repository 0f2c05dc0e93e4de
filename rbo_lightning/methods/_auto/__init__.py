"""The methods without step sizes, and their policy: how exactly to solve, and when to stop."""
