"""Everything that knows DOLFINx, UFL and Basix."""
