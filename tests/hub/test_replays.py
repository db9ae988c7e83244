import pytest

from rendezvous import StartupError
from rendezvous.hub._http import Refusal
from rendezvous.hub._replays import Replays, load_marks

NOW = 1_800_000_000_000
FAST, OTHER = b"f" * 20, b"o" * 20


def accepts(replays, user, sent_ms, now_ms):
    try:
        replays.accept(user, user + sent_ms.to_bytes(8), sent_ms, now_ms)
    except Refusal:
        return False
    return True


def test_a_date_ahead_binds_its_own_wallet_through_two_restarts_and_no_other(tmp_path):
    first = Replays(tmp_path, NOW)
    assert accepts(first, FAST, NOW + 25_000, NOW + 1)
    assert accepts(first, FAST, NOW + 2, NOW + 2)
    for start in (NOW + 1000, NOW + 5000):
        replays = Replays(tmp_path, start)
        assert not accepts(replays, FAST, NOW + 25_000, start + 1)
        assert accepts(replays, OTHER, start + 500, start + 1)


def test_the_mark_of_version_1_binds_every_wallet_and_outlives_a_rewrite(tmp_path):
    (tmp_path / "hub-clock.json").write_text(f'{{"version": 1, "stamp": {NOW + 9000}}}')
    for user in (FAST, OTHER):
        replays = Replays(tmp_path, NOW)
        assert not accepts(replays, user, NOW + 9000, NOW)
        assert accepts(replays, user, NOW + 9001, NOW)


def test_more_wallets_than_the_file_holds_still_cannot_replay(tmp_path, monkeypatch):
    monkeypatch.setattr("rendezvous.hub._replays._MAX_MARKS", 2)
    requests = [(bytes([number]) * 20, NOW + 2000 * number) for number in range(1, 6)]
    first = Replays(tmp_path, NOW)
    assert all(accepts(first, *request, NOW) for request in requests)
    assert len(load_marks(tmp_path / "hub-clock.json")[1]) == 2
    assert not any(accepts(Replays(tmp_path, NOW), *request, NOW) for request in requests)


@pytest.mark.parametrize(
    "text", ["", '{"version": 3, "stamp": 1}', '{"version": 2, "stamp": 1, "wallets": {"a": "b"}}']
)
def test_a_damaged_or_later_file_stops_the_start(tmp_path, text):
    (tmp_path / "hub-clock.json").write_text(text)
    with pytest.raises(StartupError, match="damaged or from a later release"):
        Replays(tmp_path, NOW)
