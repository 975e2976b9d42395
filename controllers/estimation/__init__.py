"""States from measurements, and feedback on them."""
