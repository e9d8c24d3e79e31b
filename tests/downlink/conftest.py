import logging

import pytest


@pytest.fixture(autouse=True)
def only_warnings(caplog):
    """At the INFO level every run ends by asking the accountant for its ε, which most tests do not need."""
    caplog.set_level(logging.WARNING, logger="flwr")
