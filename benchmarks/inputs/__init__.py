"""Inputs in time: what a declaration is worth, and whether differences between policies are honest."""
