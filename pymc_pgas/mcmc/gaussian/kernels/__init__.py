"""The compiled linear algebra and Hamiltonian moves of Gaussian blocks."""
