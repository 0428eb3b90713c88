"""Differential operators and their finite-element matrices."""
