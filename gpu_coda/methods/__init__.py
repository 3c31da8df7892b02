"""A module for each imaging method, and the one table of them."""
