"""Bifurcation diagrams of stochastic simulators."""
