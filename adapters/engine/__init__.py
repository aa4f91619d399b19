"""The Laplace approximation: the latent mode, the marginal density, its gradient and its maximum."""
