from random import SystemRandom

import pytest

from rendezvous import StartupError
from rendezvous.identity import open_identity


def load(path):
    with open_identity(path, SystemRandom()) as identity:
        return identity


def test_a_data_directory_keeps_its_identity_and_none_keeps_none(tmp_path):
    first, second = load(tmp_path), load(tmp_path)
    assert (first.keys.public, first.certificate.spki) == (
        second.keys.public,
        second.certificate.spki,
    )
    assert (tmp_path / "keys/node.pub").read_bytes() == first.keys.public
    assert load(None).keys.public != load(None).keys.public


def test_secrets_are_private_on_disk_and_absent_from_reprs(tmp_path):
    identity = load(tmp_path)
    assert {
        (tmp_path / "keys" / name).stat().st_mode & 0o777 for name in ("node.key", "tls.key")
    } == {0o600}
    assert identity.keys.seed.hex() not in repr(identity)
    assert repr(identity.keys.seed) not in repr(identity)


@pytest.mark.parametrize("name", ["node.key", "node.pub", "tls.key", "tls.crt"])
@pytest.mark.parametrize("content", [None, bytes(32)])
def test_a_missing_or_wrong_file_stops_the_start_and_is_left_alone(tmp_path, name, content):
    load(tmp_path)
    path = tmp_path / "keys" / name
    path.unlink() if content is None else path.write_bytes(content)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(StartupError, match="backup"):
        load(tmp_path)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def test_a_second_node_on_one_directory_is_refused(tmp_path):
    with open_identity(tmp_path, SystemRandom()), pytest.raises(StartupError, match="another node"):
        load(tmp_path)
