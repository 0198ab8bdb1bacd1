"""The package's version. The build reads it from here."""

import re

__version__ = "0.4.0"

_MAJOR, _MINOR, _PATCH = map(int, re.findall(r"\d+", __version__)[:3])
#: The same as one number, which a sampler statistic has to be: 0.4.0 is 400, and 1.2.3 is 10203.
VERSION_NUMBER = 10_000 * _MAJOR + 100 * _MINOR + _PATCH
