"""The compiled interior-point solver."""
