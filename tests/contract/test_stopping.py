"""Ctrl-C is answered in every kernel and keeps the draws, and a refusal leaves no worker."""

import multiprocessing
import signal
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from pymc_exchange.families.fields.enumeration import Enumeration
from tests import oracles

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers"),
]


@contextmanager
def handled_by(handler, first, then=0.0):
    """Send signals as this process uses the CPU, so that a busy machine changes nothing."""
    before = signal.signal(signal.SIGVTALRM, handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, first, then)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def rows(n, count):
    return np.random.default_rng(0).normal(0, 0.1, (count, n))


def sweeps(family, x, *params):
    return lambda n: family.resample(
        np.random.default_rng(0),
        x[:n],
        params,
        np.zeros((len(family.states), x[:n].size)),
    )


def counts(rate):
    return lambda n: pm.logp(
        px.COMPoisson.dist(**rate(np.linspace(1e3, 1e4, n)), nu=0.01, tractable=True), 5
    ).eval(mode="FAST_COMPILE")


#: Each takes a size, and is one long call of a kernel at the size beside it.
LONG_CALLS = {
    "Z": (
        lambda n: px.IsingFamily(px.complete(20)).computed_z.log_z((rows(190, n), 0.1), (n,), True),
        10**5,
    ),
    "rejection": (
        lambda n: px.IsingFamily(px.complete(200), method="rejection").sample(
            np.random.default_rng(0), 0.001, rows(200, 1)[0], size=n
        ),
        4 * 10**6,
    ),
    "series": (counts(lambda mu: {"mu": mu}), 10**7),
    "means": (counts(lambda mean: {"mean": mean}), 10**6),
    "sweeps": (
        lambda n: sweeps(
            px.PottsFamily(px.complete(200), 2), np.zeros((n, 200), np.int8), 0.0, np.zeros(2)
        )(n),
        10**4,
    ),
}


@pytest.mark.parametrize(("call", "size"), LONG_CALLS.values(), ids=LONG_CALLS)
def test_a_long_kernel_runs_signal_handlers_and_passes_on_their_interrupt(call, size):
    """Python runs no handler until a call returns, so a deaf kernel would hear one at most."""
    call(2)
    places = []

    def handler(_, frame):
        places.append((frame.f_code, frame.f_lasti))
        if len(places) >= 8 and len(set(places[-8:])) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), handled_by(handler, 0.02, 0.02):
        call(size)


@pytest.mark.parametrize("tractable", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.both_lines
def test_ctrl_c_while_z_is_computed_returns_the_draws_so_far(tractable, monkeypatch):
    compute, presses = Enumeration.log_normalisers, []

    def until_pressed(*arguments):
        if presses:
            signal.setitimer(signal.ITIMER_VIRTUAL, presses.pop())
            while True:
                compute(*arguments)
        return compute(*arguments)

    monkeypatch.setattr(Enumeration, "log_normalisers", until_pressed)
    graph = px.complete(19)
    y = px.IsingFamily(graph).sample(np.random.default_rng(0), 0.05, 0.0, size=2000)
    with pm.Model():
        h = pm.Normal("h", shape=19)
        px.Ising("y", pm.Normal("J", 0, 0.1), h, graph=graph, observed=y, tractable=tractable)
        step = pm.NUTS(max_treedepth=3) if tractable else px.ExchangeStep()

        def press(trace, draw):
            if draw.draw_idx == 8:
                presses.append(0.02)

        for seed in range(3):
            with handled_by(signal.default_int_handler, 0):
                options = {"chains": 1, "step": step, "callback": press, "random_seed": seed}
                assert 3 < oracles.sample(5000, 5, **options)["posterior"].sizes["draw"] < 5000


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_refusal_leaves_no_worker_behind(context):
    before = set(multiprocessing.active_children())
    with pm.Model(), pytest.raises(ValueError, match="mu must be"):
        px.COMPoisson("y", pm.Normal("mu", 2), 1.0, observed=[1, 2])
        oracles.sample(10, cores=2, mp_ctx=context, initvals=[{"mu": 1.0}, {"mu": -1.0}])
    assert set(multiprocessing.active_children()) <= before
