"""From a survival function to its Laplace transform."""
