"""Helpers that know nothing of swarms, records or topics. Any package may import them."""
