"""An energy as densities at quadrature points, and the bounds that follow point by point."""
