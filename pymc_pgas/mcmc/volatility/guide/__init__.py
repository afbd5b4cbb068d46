"""The guide: a Gaussian Markov chain that is close to a path's posterior."""
