"""One topic's part in its swarm: admission, neighbours, and the way of each message.

A message goes out through `sender`, `outbox`, a spreader and the `carrier`. It comes in through
`switchboard`, `dispatch`, the spreader and `inbox`. Each part is made after those that it calls.
"""

from .admission import Credentials
from .settings import QueueConfig
from .switchboard import Switchboard

__all__ = ["Credentials", "QueueConfig", "Switchboard"]
