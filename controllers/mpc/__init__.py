"""Model predictive control: one loop, and its presets."""
