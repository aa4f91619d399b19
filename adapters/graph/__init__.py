"""Reads a PyMC model into a latent Gaussian form. It knows pieces of graph, never catalogue entries."""
