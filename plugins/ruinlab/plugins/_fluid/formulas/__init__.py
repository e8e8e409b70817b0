"""Each quantity of a phase-type model, once. docs/mathematics.md has the symbols."""
