"""A controller's step as one compiled call, which Python and C both make."""
