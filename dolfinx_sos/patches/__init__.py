"""The pointwise relaxation: order one on the cells, and higher order only at their points."""
