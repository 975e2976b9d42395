"""The experiments of the paper: `hyperocp reproduce`."""
