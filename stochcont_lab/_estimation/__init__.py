"""Estimators: arrays go in, and a frozen result with its errors comes out. Nothing here runs a simulator."""
