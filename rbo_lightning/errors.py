"""What the library raises and warns on purpose."""


class BilevelError(Exception):
    """Base of every error that the library raises on purpose."""


class ConfigurationError(BilevelError, ValueError):
    """A setting, or a combination of settings, cannot work."""


class ProblemError(BilevelError, ValueError):
    """A module's losses or variables do not state a valid bilevel problem."""


class ManifoldError(BilevelError, ValueError):
    """A point is off its manifold, or the manifold is not supported."""


class DivergenceError(BilevelError, ArithmeticError):
    """A loss, an iterate or a hypergradient stopped being finite."""


class DataError(BilevelError):
    """Data is missing, unreadable or not what its name says."""


class CheckpointError(BilevelError):
    """A checkpoint cannot be read, written or used with this module."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short, so the hypergradient is less exact than was asked."""
