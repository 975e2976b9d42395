"""Write a controller's compiled step as a C library."""
