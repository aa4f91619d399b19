"""Log-likelihoods as functions of a linear predictor, with their derivatives."""
