"""A brief for a board: one page that says what a model means for capital, in plain words."""
