"""The dashboard in Chromium. Each test leaves screenshots in its folder."""

import dataclasses
import itertools

import pytest
import trio

from rendezvous import HistoryConfig, Member, Peer
from rendezvous._base.ed25519 import KeyPair
from rendezvous.messages.kinds import Scope
from rendezvous.presence.words import sign_entry
from rendezvous.testing import open_local_dht
from tests.presence.test_members import TOPIC_HASH, say
from tests.support.browser import open_page
from tests.support.hubs import TRUST, start_hub
from tests.support.lab import LOOPBACK, start_member, until

pytestmark = pytest.mark.browser

MARKUP = '<img src=x onerror="document.title=1"></span><script>document.title=2</script>'
TEXTS = "[...document.querySelectorAll('#log .text')].map((each) => each.textContent)"


async def join(nursery, hub, **settings):
    config = dataclasses.replace(LOOPBACK, peers=[hub.member.contact], **settings)
    member = await start_member(nursery, config)
    await until(lambda: member.id in hub.topic.members)
    return member


async def sign_in(page, token="both"):
    await page.until("document.readyState == 'complete' && document.title")
    await page.submit("token", token)


async def check_layouts(page, folder):
    for (width, height), scheme in itertools.product([(1200, 900), (375, 1500)], ["light", "dark"]):
        await page.emulate(width, height, scheme)
        await page.until("chart.querySelector('line').x2.baseVal.value == chart.clientWidth")
        await page.screenshot(folder / f"{width}-{scheme}.png")
        boxes = "[document.documentElement, ...document.querySelectorAll('.scroll, .card')]"
        assert await page.value(f"{boxes}.every((box) => box.scrollWidth <= box.clientWidth)")


async def test_it_needs_a_token_shows_the_swarm_and_keeps_text_as_text(nursery, tmp_path):
    async with open_local_dht() as dht:
        hub = await start_hub(nursery, config=dht.config())
        await until(lambda: hub.topic.statistics().records_published)
        member = await join(nursery, hub, name="ada", metadata={"<b>": MARKUP})
        await member.topic.broadcast(b"before the page")
        async with open_page(hub.url, tmp_path / "profile") as page:
            await sign_in(page, "wrong")
            await page.until("problem.textContent.includes('does not know') && main.hidden")
            await page.screenshot(tmp_path / "refused.png")

            await sign_in(page)
            await page.until("log.dataset.live")
            await member.topic.broadcast(MARKUP.encode())
            await page.until("log.children.length == 2")
            await page.submit("text", "from the page")
            await until(lambda: b"from the page" in member.payloads)
            await page.until("stored.textContent == '3 stored' && chart.querySelector('.sent')")
            assert await page.value(TEXTS) == ["before the page", MARKUP, "from the page"]
            authors = "[...log.querySelectorAll('.who')].map((each) => each.textContent)"
            assert await page.value(authors) == ["ada", "ada", "This hub"]
            cells = "[...members.rows[0].cells].map((each) => each.textContent)"
            *row, delay = await page.value(cells)
            assert row == [f"ada{member.id.hex()[:8]}", f"<b> {MARKUP}", "Direct"]
            assert delay.endswith(" ms")
            assert await page.value("[document.images.length, document.title]") == [0, "Rendezvous"]
            assert await page.value("state.textContent") == "All is well"
            assert not await page.value("slots.checkVisibility()")
            await check_layouts(page, tmp_path)

            await page.emulate(1200, 1200, "light")
            await page.value("internals.querySelector('summary').click()")
            assert "Slot 4" in await page.value("slots.innerText")
            await member.stop()
            await page.until("!members.rows.length && state.textContent != 'All is well'")
            await page.screenshot(tmp_path / "alone.png")
            await hub.member.stop()
            await page.until("state.textContent == 'The hub does not answer'")
            assert page.errors == []


async def test_it_shows_200_members_and_what_was_missed(nursery, tmp_path):
    hub = await start_hub(nursery, history=HistoryConfig())
    member = await join(nursery, hub, name="gateway")
    hub.member.parts.policy.reconfigure(TRUST)  # In strict mode it would list no made-up key.
    entries = []
    for number in range(199):
        keys = KeyPair(number.to_bytes(32))
        metadata = {"gpu": "h100" if number % 10 else "a100", "zone": f"eu-{number % 3}"}
        odd = {0: ("w" * 60, {"note": "x" * 200}), 1: (None, {})}
        listed = Member(keys.public, *odd.get(number, (f"worker-{number}", metadata)))
        entries.append(sign_entry(keys, TOPIC_HASH, 1, 1, listed, Peer(keys.public)).signed)
    async with open_page(hub.url, tmp_path / "profile") as page:
        await sign_in(page)
        await page.until("log.dataset.live")
        for payload in (b"\xff\x00", b"y" * 300, b"two\nlines"):
            await member.topic.broadcast(payload)
        hub.member.swarm.inbox.miss(member.id, Scope.SWARM, 3)
        await page.until("chart.querySelector('.missed')")
        for at in range(0, len(entries), 20):
            say(member, entries[at : at + 20])
            await trio.sleep(0.05)
        await page.until("members.rows.length == 200")
        assert "3 messages never arrived" in await page.value("detail.textContent")
        assert "3 messages from gateway never arrived" in await page.value("log.textContent")
        assert await page.value("members.rows[1].cells[2].textContent") == "Through others"
        await check_layouts(page, tmp_path)
        await page.submit("filter", "gpu A100")
        assert await page.value("[count.textContent, members.rows.length]") == ["19 of 200", 19]
        assert page.errors == []
