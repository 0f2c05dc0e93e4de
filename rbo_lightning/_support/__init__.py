"""Helpers that know nothing of bilevel problems."""
