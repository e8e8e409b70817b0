"""Putting a question to a solver, and labelling its answer."""
