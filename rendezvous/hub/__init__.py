"""The HTTP service of `rendezvous serve`, and a client for it. Both need the `hub` extra."""

from ..chat.wallet import Wallet
from .client import HubClient, open_hub_client
from .connection import HubError

__all__ = ["HubClient", "HubError", "Wallet", "open_hub_client"]
