"""How an operator lets in a peer that the policy refused.

The commands reach a data directory's own store. They cannot change the configuration, a key file,
a program's `TrustStore`, or the memory of a node that has no directory.
"""

from pathlib import Path

from .._base.cures import command_on
from .index import TrustIndex


class Cures:
    def __init__(self, index: TrustIndex, data_dir: Path | None) -> None:
        """`data_dir` is None unless the node's store is that directory's."""
        self._index = index
        self._data_dir = data_dir

    def add(self, name: str, fingerprint: str) -> str:
        if self._data_dir is None:
            return f"list {fingerprint} as {name} under trust.peers in this node's configuration"
        return f"run {command_on(self._data_dir, 'trust', 'add', name, fingerprint)}"

    def name(self, name: str, key: bytes) -> str:
        """Put a key under a name, in place of the name's keys and of the key's name."""
        index = self._index
        if self._data_dir is None:
            if index.named(name) and not index.is_fixed(name) and not index.has_store:
                return "restart this node, which has no data directory and so forgets its pins"
            return self.add(name, key.hex())
        entry = index.entry_for(key)
        olds = [old for old in (name, entry and entry.name) if old and index.named(old)]
        steps = [("remove", old) for old in olds if not index.is_fixed(old)]
        commands = (
            command_on(self._data_dir, "trust", *step)
            for step in (*steps, ("add", name, key.hex()))
        )
        cure = "run " + " and ".join(commands)
        if index.is_fixed(name):
            cure += ", and take the old key out of the configuration or keys/trusted"
        return cure

    def unblock(self, fingerprint: str) -> str:
        if self._index.is_blocked_by_config(fingerprint):
            return "take it out of trust.blocked in the configuration"
        shown = fingerprint.removeprefix("ed25519:")
        if self._data_dir is None:
            return f"unblock {shown} in this node's store"
        return f"run {command_on(self._data_dir, 'trust', 'unblock', shown)}"

    def review_learned(self) -> str:
        if self._data_dir is None:
            return "this node's store has them" if self._index.has_store else "a restart drops them"
        return (
            f"{command_on(self._data_dir, 'trust', 'list')} shows them, and "
            f"{command_on(self._data_dir, 'trust', 'remove', '--learned')} drops them"
        )
