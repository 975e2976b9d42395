"""From a plain Python function to machine code."""
