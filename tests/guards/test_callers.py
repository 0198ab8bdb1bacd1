"""Where PyMC changes under a guard, sampling stops with an error and skips no check."""

import pymc as pm
import pytest

from pymc_exchange.contract.step import PosteriorStep
from pymc_exchange.guards import callers
from tests import oracles
from tests.models import ising_model

LOUDLY = f"PyMC {pm.__version__} .* Upgrade pymc_exchange"


def places():
    groups = (x if type(x) in (list, tuple) else [x] for x in vars(callers).values())
    return [place for group in groups for place in group if isinstance(place, callers.Place)]


@pytest.mark.parametrize("place", places(), ids=lambda place: place.path)
def test_each_place_is_in_this_pymc_and_one_that_is_gone_is_refused(place):
    assert place.running() is None
    for change in ({"path": f"{place.path}_renamed"}, {"module": f"{place.module}_moved"}):
        with pytest.raises(RuntimeError, match=LOUDLY):
            place._replace(**change).running()


@pytest.mark.parametrize("name", ["_SAMPLE", "_ASSIGNING"])
def test_a_renamed_local_stops_the_run(monkeypatch, name):
    place = getattr(callers, name)
    monkeypatch.setattr(callers, name, place._replace(names=(*place.names, "renamed")))
    with ising_model(), pytest.raises(RuntimeError, match=LOUDLY):
        oracles.sample(5, tune=5)


def test_a_hook_that_is_no_longer_called_stops_the_run(monkeypatch):
    config = [], {"exchange_accept": [0.0] * 2}
    monkeypatch.setattr(PosteriorStep, "_progressbar_config", lambda *_, **__: config)
    with ising_model(), pytest.raises(RuntimeError, match="no longer calls"):
        oracles.sample(5, tune=5)
