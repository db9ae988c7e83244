"""Choosing a port, and the words for what goes wrong with one."""

import errno
import os
import socket

import pytest

from rendezvous import environment
from rendezvous.errors import StartupError
from rendezvous.identity import Certificate
from rendezvous.peers import Address
from rendezvous.transport.tls_wire import link_error

ANY_PORT = Address("127.0.0.1", 0)


def bar(monkeypatch, name, is_barred):
    """Refuse ports as Windows does in a reserved block. Returns the ports asked for."""
    real, asked = getattr(environment, name), []

    def bind(address, *rest, **options):
        asked.append(address.port)
        if is_barred(address.port):
            raise OSError(errno.EACCES, "forbidden")
        return real(address, *rest, **options)

    monkeypatch.setattr(environment, name, bind)
    return asked


def bind(listen):
    transport, datagrams = environment.HostNetwork().bind(listen, Certificate.generate())
    transport.close()
    datagrams.close()
    assert transport.address.port == datagrams.address.port
    return transport.address.port


async def test_a_node_starts_when_the_systems_ports_are_barred_for_udp(monkeypatch):
    tcp = bar(monkeypatch, "TlsTransport", lambda port: len(tcp) == 2)
    bar(monkeypatch, "UdpSocket", lambda port: tcp[-1] == 0)
    assert bind(ANY_PORT) == tcp[-1]


async def test_the_search_for_a_port_ends(monkeypatch):
    asked = bar(monkeypatch, "UdpSocket", lambda port: True)
    with pytest.raises(StartupError, match="permission denied; choose another port"):
        bind(ANY_PORT)
    assert 1 < len(asked) <= 16


async def test_a_port_that_was_given_is_never_swapped_for_another():
    with socket.create_server(ANY_PORT) as taken, pytest.raises(StartupError, match="in use"):
        bind(Address(*taken.getsockname()))


@pytest.mark.parametrize(
    ("code", "words"),
    [(errno.EADDRINUSE, "address already in use"), (errno.ECONNREFUSED, "connection refused")],
)
def test_socket_errors_have_words_where_the_c_library_has_none(monkeypatch, code, words):
    monkeypatch.setattr(os, "strerror", lambda code: "Unknown error")
    error = OSError(code, "Unknown error")
    assert words in str(environment.cannot_listen(ANY_PORT, error))
    assert str(link_error(error)) == words
