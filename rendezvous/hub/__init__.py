"""The HTTP service of `rendezvous serve`, and a client for it. Both need the `hub` extra."""

from ..history.wallet import Wallet
from ._client import HubClient, open_hub_client
from ._connection import HubError

__all__ = ["HubClient", "HubError", "Wallet", "open_hub_client"]
