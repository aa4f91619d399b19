"""Timings beside the peers, and long studies."""
