"""The Gaussian process on the whole box, and the points that it picks."""
