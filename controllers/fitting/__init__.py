"""Find a plant's params from recorded experiments."""
