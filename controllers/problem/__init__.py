"""An optimal control problem as data, and as a live graph."""
