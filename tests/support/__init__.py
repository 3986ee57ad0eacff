"""Builders of the small files that several test folders share."""
