"""Reading users' files: models, studies' parameters, and tables."""
