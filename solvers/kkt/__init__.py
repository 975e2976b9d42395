"""The factorisation of the KKT matrix, which our solvers share."""
