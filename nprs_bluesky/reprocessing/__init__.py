"""Redoing stored runs from their photons."""
