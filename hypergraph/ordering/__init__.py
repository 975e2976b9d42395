"""Elimination orders for the KKT matrix that keep fill low and need no pivoting."""
