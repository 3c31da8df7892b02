"""What an image resolves, and whether noise could have made it, for any problem."""
