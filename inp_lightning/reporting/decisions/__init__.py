"""Figures and pages of what-if questions and plans."""
