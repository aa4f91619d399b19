"""Spatial fields as PyMC random variables, with exact densities and exact draws."""
