"""Runs trio objects in a thread of their own, for `rendezvous.aio`, `.sync` and `.testing`.

A round trip between threads costs as much as ten messages, so messages make none: the host's thread
queues broadcasts and takes what has arrived by itself, under locks. Whatever must not be lost to a
cancellation is split into a wait that changes nothing, and a step that does not wait.
"""
