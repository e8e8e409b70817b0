"""What a plugin implements: models, quantities and solvers, and the laws, processes and fitters that go with them."""
