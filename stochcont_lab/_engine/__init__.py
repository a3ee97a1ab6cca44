"""The continuation engine. It knows no particular model and draws nothing."""
