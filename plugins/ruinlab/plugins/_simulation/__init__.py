"""Simulation of the surplus process itself. It uses none of the other solvers' formulas."""
