"""The values on one mesh, for each way in which the surplus may be bounded."""
