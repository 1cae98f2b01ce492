"""C¹ spaces: subspaces of Lagrange P3, described by values and gradients at vertices."""
