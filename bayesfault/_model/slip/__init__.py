"""Potency that is slip across the surface: its prior, and the likelihood with it integrated out."""
