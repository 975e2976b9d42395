"""Structure analysis."""
