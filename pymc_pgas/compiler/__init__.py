"""Turns expressions into machine code, and checks that code against PyMC."""
