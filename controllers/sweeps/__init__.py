"""Many cases, on a pool or a cluster."""
