"""Readers of embeddings that other programs wrote."""
