import pytest

from .build import build_peer


@pytest.fixture(scope="session")
def rust_peer():
    return build_peer()
