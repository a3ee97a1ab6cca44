"""Turns arrays into frozen results with errors. It simulates nothing."""
