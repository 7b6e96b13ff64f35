"""Registered reduced-basis models for DOLFINx."""
