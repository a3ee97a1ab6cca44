"""Following a fold, a Hopf point or a period doubling in a second parameter. Vectors are ``(q, p, x_0, ...)``."""
