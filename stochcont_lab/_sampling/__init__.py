"""Runs the simulator, by lifting, plainly or under feedback, and returns arrays. It decides nothing."""
