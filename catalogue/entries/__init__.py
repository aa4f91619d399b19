"""One module per entry, and the assembly that they share."""
