"""Vector arithmetic, random numbers, compiling, and the calling convention of densities."""
