"""Every formula for phase-type models, written once on top of a fluid's first-passage matrices and layers."""
