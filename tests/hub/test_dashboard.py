import pytest

from rendezvous.testing import open_local_dht
from tests.support.browser import open_page
from tests.support.hubs import start_hub
from tests.support.lab import start_member, until

MARKUP = '<img src=x onerror="document.title=1"></span><script>document.title=2</script>'


@pytest.mark.browser
async def test_the_dashboard_needs_a_token_shows_the_swarm_and_keeps_text_as_text(
    nursery, tmp_path
):
    async with open_local_dht() as dht:
        hub = await start_hub(nursery, config=dht.config())
        await until(lambda: hub.topic.statistics().records_published)
        members = [await start_member(nursery, dht.config()) for _ in range(3)]
        await until(lambda: len(hub.topic.neighbors) == 3)
        async with open_page(hub.url, tmp_path / "profile") as page:
            await page.until("document.readyState == 'complete' && document.title")
            await page.submit("token", "wrong")
            await page.until("problem.textContent.includes('bearer token')")
            assert await page.value("document.querySelector('main').hidden")
            await page.screenshot(tmp_path / "refused.png")

            await page.submit("token", "both")
            await page.until("document.getElementById('log').dataset.live")
            await members[0].topic.broadcast(MARKUP.encode())
            await page.until("document.querySelector('#log span')")
            await page.submit("text", "from the dashboard")
            await until(lambda: b"from the dashboard" in members[1].payloads)
            await page.until("document.querySelectorAll('#log span').length == 2")
            await page.until("swarm.textContent.includes('2 stored')")
            await page.screenshot(tmp_path / "dashboard.png")

            assert await page.value("document.querySelector('#log span').textContent") == MARKUP
            assert await page.value("[document.images.length, document.title]") == [0, "Rendezvous"]
            graph = await page.value("graph.textContent")
            assert all(member.id.hex()[:8] in graph for member in members)
            assert graph.count("tls direct") == graph.count(" ms") == 3
            assert await page.value("state.textContent") == "joined"
            assert "Slot 4" in await page.value("slots.textContent")
            await members[2].stop()
            await page.until("graph.querySelectorAll('line').length == 2")
            assert page.errors == []
