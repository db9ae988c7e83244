"""Each worker of a FastAPI app has its own cache, and a write in one clears it in all.

pip install fastapi uvicorn
rendezvous secret > cache.secret
echo 'listen = "127.0.0.1:0"' > cache.toml
echo 'dht_routers = ["127.0.0.1:6881"]' >> cache.toml
rendezvous dht --listen 127.0.0.1:6881 &
uvicorn fastapi_cache:app --workers 3 &
curl -X PUT -d blue 127.0.0.1:8000/items/colour
curl 127.0.0.1:8000/items/colour
"""

import asyncio
import os
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Annotated

from fastapi import Body, FastAPI, Request

import rendezvous
import rendezvous.aio

cache: dict[str, str | None] = {}


def query(statement: str, *values: str) -> str | None:
    """It stands for the slow store that the workers share."""
    with closing(sqlite3.connect("values.db", isolation_level=None)) as database:
        row = database.execute(statement, values).fetchone()
    return row[0] if row else None


async def follow(topic: rendezvous.aio.Topic) -> None:
    async for event in topic.events():
        if isinstance(event, rendezvous.Message):
            cache.pop(event.payload.decode(), None)
        elif isinstance(event, rendezvous.MemberUp | rendezvous.Missed | rendezvous.Lagged):
            cache.clear()  # There may have been writes that we did not hear of.


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, rendezvous.aio.Topic]]:
    query("CREATE TABLE IF NOT EXISTS items (key PRIMARY KEY, value)")
    secret = rendezvous.read_secret("cache.secret")
    config = rendezvous.Config.from_file("cache.toml")
    async with (
        asyncio.TaskGroup() as tasks,
        rendezvous.aio.open_topic("cache", secret=secret, config=config) as topic,
    ):
        tasks.create_task(follow(topic))  # It ends when the topic closes.
        yield {"topic": topic}


app = FastAPI(lifespan=lifespan)


@app.get("/items/{key}")
async def read(key: str) -> dict[str, object]:
    if not (was_cached := key in cache):
        cache[key] = query("SELECT value FROM items WHERE key = ?", key)
    return {"value": cache[key], "cached": was_cached, "worker": os.getpid()}


@app.put("/items/{key}")
async def write(key: str, value: Annotated[str, Body()], request: Request) -> None:
    query("REPLACE INTO items VALUES (?, ?)", key, value)
    cache.pop(key, None)
    await request.state.topic.broadcast(key.encode())


@app.get("/workers")
async def workers(request: Request) -> dict[str, int]:
    return {"worker": os.getpid(), "others": len(request.state.topic.members)}
