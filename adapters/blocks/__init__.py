"""Each Gaussian variable as standardised weights, exactly or through an approximation."""
