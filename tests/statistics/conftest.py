import pytest


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    from internals import PAINTERS  # that starts MPI, and xdist's workers would inherit its environment

    for painter in PAINTERS:
        monkeypatch.setattr(painter, lambda *arguments, **keywords: None)
