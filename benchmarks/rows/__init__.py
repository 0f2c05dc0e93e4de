"""One module for each name on the command line. Its `rows(settings)` yields what to measure."""
