"""The Gaussian process of `auto`, with one lengthscale or with one for each variable."""
