"""The package's exceptions and warnings."""


class ExactSamplingError(RuntimeError):
    """An exact sampler used up its work budget.

    A user's ``sampler`` may raise it too, and the steps then treat the draw as failed.
    """


class NormaliserError(NotImplementedError, ValueError):
    """A computation needs the value of a normalising constant that nobody can compute."""


class ExchangeWarning(UserWarning):
    """The result may not be the posterior that was asked for."""
