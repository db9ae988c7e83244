from types import SimpleNamespace

import trio

from rendezvous.hub._traffic import Traffic


async def test_traffic_is_counted_in_steps_for_ten_minutes(nursery, autojump_clock):
    totals = SimpleNamespace(messages_received=7, messages_sent=0, messages_missed=0)
    nursery.start_soon((traffic := Traffic(SimpleNamespace(statistics=lambda: totals))).run)
    await trio.sleep(6)
    totals.messages_received, totals.messages_sent, totals.messages_missed = 10, 2, 1
    await trio.sleep(5)
    wanted = {"step_seconds": 5, "received": [0, 3], "sent": [0, 2], "missed": [0, 1]}
    assert traffic.fields() == wanted
    await trio.sleep(600)
    assert traffic.fields()["received"] == [0] * 120
