"""Plans in continuous time: Radau collocation with polynomial inputs, on an adaptive mesh."""
