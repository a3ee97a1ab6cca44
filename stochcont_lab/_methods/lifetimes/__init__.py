"""The lifetime of one state: `settling` finds the state, `exploring` the way out, and `measuring` its rate."""
