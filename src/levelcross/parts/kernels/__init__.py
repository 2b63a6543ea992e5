"""The Galerkin blocks of policies whose kernel is no convolution."""
