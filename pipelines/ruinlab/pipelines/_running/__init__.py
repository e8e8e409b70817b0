"""Running a study into a cube."""
