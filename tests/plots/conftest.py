import pytest


@pytest.fixture(autouse=True)
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    # A test from elsewhere, such as a docstring's example, may have left a figure open in this process.
    pyplot.close("all")
    yield pyplot
    pyplot.close("all")
