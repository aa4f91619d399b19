"""One module per adapter."""
