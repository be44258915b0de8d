"""Domains, penalties and their prox-mappings."""
