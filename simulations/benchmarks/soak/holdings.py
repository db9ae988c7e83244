"""What a process holds: its tasks, descriptors, threads, memory, and the entries of its tables.

No table is looked up by name. A table is any dict, set, list or deque that an object, a running
function or a module of the package holds, with those inside it. Rings stay full by design, and
are not counted: the readers' feeds with the events in them, and any deque that has a `maxlen`.
"""

import gc
import types
from collections import Counter, deque

import psutil

from tests.support.faults import count_tasks

_TABLES = dict | set | list | deque
_RING_MODULES = ("rendezvous.swarm.feed", "rendezvous.events")


def _is_ours(module):
    return (
        isinstance(module, str) and module.startswith("rendezvous") and module not in _RING_MODULES
    )


def _named_parts(owner):
    kind = type(owner)
    if kind is types.CoroutineType:
        if owner.cr_frame and _is_ours(owner.cr_frame.f_globals["__name__"]):
            parts = gc.get_referents(owner)
            cells = [part for part in parts if type(part) is types.CellType]
            return [(f"{owner.__qualname__}()", p) for p in parts + gc.get_referents(*cells)]
    elif kind is types.ModuleType:
        if _is_ours(owner.__name__):
            return [(owner.__name__, v) for k, v in vars(owner).items() if not k.startswith("__")]
    elif _is_ours(kind.__module__):
        slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
        names = [*slots, *getattr(owner, "_fields", ()), *getattr(owner, "__dict__", ())]
        return [(f"{kind.__name__}.{name}", getattr(owner, name, None)) for name in names]
    return []


def _entries(item, seen):
    if not isinstance(item, _TABLES | tuple) or id(item) in seen or getattr(item, "maxlen", None):
        return 0
    seen.add(id(item))
    inner = sum(
        _entries(each, seen) for each in (item.values() if isinstance(item, dict) else item)
    )
    return inner if isinstance(item, tuple) else inner + len(item)


def holdings():
    gc.collect()
    process, tables, seen = psutil.Process(), Counter(), set()
    parts = [part for owner in gc.get_objects() for part in _named_parts(owner)]
    # Sorted, so that a table with two holders always has the same name.
    for name, part in sorted(parts, key=lambda named: named[0]):
        tables[name] += _entries(part, seen)
    return {
        "tasks": count_tasks(),
        "descriptors": process.num_fds(),
        "threads": process.num_threads(),
        "MiB": round(process.memory_info().rss / 2**20),
        "tables": +tables,
    }
