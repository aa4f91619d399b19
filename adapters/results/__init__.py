"""What an adapter returns."""
