"""Every public name has an example, which runs with nothing imported for it."""

import doctest

import matplotlib.pyplot as plt
import pytest

import pymc_exchange as px


@pytest.mark.interpreted
@pytest.mark.slow
@pytest.mark.pymc6
@pytest.mark.parametrize("name", px.__all__)
def test_a_public_name_has_an_example_that_is_true(name):
    test = doctest.DocTestParser().get_doctest(getattr(px, name).__doc__, {}, name, None, None)
    report = []
    failed, tried = doctest.DocTestRunner().run(test, out=report.append)
    plt.close("all")
    assert tried > 1 and not failed, "".join(report)
