"""Keeps our sockets and locks out of forked children, such as `multiprocessing`'s workers.

A child inherits every descriptor, and a port, a connection or a lock lasts until its last copy is
closed. So each child gives its copies up as it starts, which does nothing to the parent's.
"""

import contextlib
import os
import sys
import weakref
from typing import Protocol, TypeVar


class _HasDescriptor(Protocol):
    def fileno(self) -> int: ...


_File = TypeVar("_File", bound=_HasDescriptor)

_private = weakref.WeakSet[_HasDescriptor]()


def keep_from_children(file: _File) -> _File:
    _private.add(file)
    return file


def _give_up_copies() -> None:
    descriptors = []
    for file in _private:
        with contextlib.suppress(ValueError):  # A closed file raises this, and a socket gives -1.
            descriptors.append(file.fileno())
    _private.clear()
    # The child's objects still own these numbers, and may close them one day. So each number
    # stays taken, lest that close a file which the child has opened since.
    if descriptors := [descriptor for descriptor in descriptors if descriptor >= 0]:
        os.close(descriptors[0])  # This makes room even in a process that is at its limit.
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor in set(descriptors) - {nothing}:
            os.dup2(nothing, descriptor, inheritable=False)
        if nothing not in descriptors:
            os.close(nothing)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_give_up_copies)
