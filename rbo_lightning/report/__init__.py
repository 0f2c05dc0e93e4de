"""The files that the command line writes. Their formats are public, and of this code only the callbacks."""

__all__: list[str] = []
