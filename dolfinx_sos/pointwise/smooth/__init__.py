"""Polynomials that are proven to lie below densities with elementary functions in them."""
