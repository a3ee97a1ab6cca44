"""What to solve for, and what to ask of the simulator next."""
