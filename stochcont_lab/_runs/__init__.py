"""Single runs as users drive them: a continuation, a curve in two parameters, and plain simulation."""
