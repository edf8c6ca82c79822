"""Numerical mechanisms that know no model."""
