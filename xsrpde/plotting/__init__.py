"""Figures and summaries of results."""
