"""Samplers: they run a simulator and return arrays. What the arrays mean is for an estimator to say."""
