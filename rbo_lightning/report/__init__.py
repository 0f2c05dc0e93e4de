"""The files that the command line writes. Their formats are public, and of this code only `suspects`."""

__all__: list[str] = []
