"""The four actors that find a swarm and keep it whole, for use over any overlay::

    async with open_channels(swarm, store) as channels, trio.open_nursery() as nursery:
        nursery.start_soon(bootstrap, channels)
        nursery.start_soon(publisher, channels)

Each is a plain async function that runs until it is cancelled.
"""

from ._bootstrap import bootstrap
from ._channels import Channels, Merged, open_channels
from ._merges import bubble_merge, message_overlap_merge
from ._publisher import publisher
from ._settings import BootstrapConfig, BubbleMergeConfig, OverlapMergeConfig, PublisherConfig
from ._swarm import AnnouncingSwarm, Swarm

__all__ = [
    "AnnouncingSwarm",
    "BootstrapConfig",
    "BubbleMergeConfig",
    "Channels",
    "Merged",
    "OverlapMergeConfig",
    "PublisherConfig",
    "Swarm",
    "bootstrap",
    "bubble_merge",
    "message_overlap_merge",
    "open_channels",
    "publisher",
]
