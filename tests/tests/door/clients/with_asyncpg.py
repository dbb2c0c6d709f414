"""Usage: with_asyncpg.py URL memory|mixed"""

import asyncio
import sys
from datetime import timedelta
from decimal import Decimal

import asyncpg

GET = "SELECT owner, balance FROM account WHERE id = $1"
ADD = "UPDATE account SET balance = balance + $1 WHERE id = $2"
FROM = "SELECT id, balance FROM account WHERE id >= $1 ORDER BY id"


async def memory(conn):
    for turn in range(1, 21):
        async with conn.transaction():
            assert await conn.execute(ADD, 1, 1) == "UPDATE 1"
        assert await conn.fetchval(GET, 1, column=1) == 100 + turn
    row = await conn.fetchrow("SELECT * FROM sample WHERE id = $1", 1)
    assert (row["span"], row["price"]) == (timedelta(days=1, hours=2), Decimal("12.5"))
    try:
        await conn.executemany(ADD, [(1, 2), (-999, 2)])
        raise AssertionError("the check did not fail")
    except asyncpg.CheckViolationError as error:
        assert error.table_name == "account"
    async with conn.transaction():
        rows = [tuple(row) async for row in conn.cursor(FROM, 2, prefetch=3)]
    assert rows == [(2, 100), (3, 100), (4, 100), (5, 100)]


async def mixed(conn):
    await conn.copy_records_to_table("account", records=[(6, "six", 6)])
    async with conn.transaction(isolation="serializable"):
        await conn.execute(ADD, 1, 6)
    assert await conn.fetchval("SELECT sum(balance) FROM account") == 527
    assert tuple(await conn.fetchrow(GET, 6)) == ("six", 7)


async def main(url, part):
    # A pool resets the connection when it takes it back.
    async with asyncpg.create_pool(url, min_size=1) as pool, pool.acquire() as conn:
        await {"memory": memory, "mixed": mixed}[part](conn)


asyncio.run(main(*sys.argv[1:]))
