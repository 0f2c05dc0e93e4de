"""The files that the command line writes. Their formats are public; this code is not."""

__all__: list[str] = []
