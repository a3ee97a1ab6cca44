"""The systems of the paper. Each implements `stochcont_lab.Model`."""
