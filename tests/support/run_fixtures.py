"""Fixtures for the folders whose tests run the strategy."""

import logging

import pytest

from fedrdq.channel import Channel, compile_ahead


@pytest.fixture(autouse=True, scope="session")
def compiled():
    """On a cold cache, the notice that says so would be among the first test's warnings."""
    compile_ahead(Channel())


@pytest.fixture(autouse=True)
def only_warnings(caplog):
    """At the INFO level every run ends by asking the accountant for its ε, which most tests do not need."""
    caplog.set_level(logging.WARNING, logger="flwr")
