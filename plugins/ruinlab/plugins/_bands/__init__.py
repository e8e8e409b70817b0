"""A surplus whose rules depend on its level, for any laws, by a discontinuous Galerkin method."""
