"""Usage: with_psycopg.py URL memory|mixed"""

import sys
from datetime import UTC, datetime
from decimal import Decimal

import psycopg

GET = "SELECT owner, balance FROM account WHERE id = %s"
ADD = "UPDATE account SET balance = balance + %s WHERE id = %s"


def memory(conn):
    # Often enough for the driver to prepare the statements.
    for turn in range(1, 21):
        assert conn.execute(ADD, (1, 1)).rowcount == 1
        assert conn.execute(GET, (1,)).fetchone() == ("owner1", 100 + turn)
        conn.commit()
    for binary in (False, True):
        sql = "SELECT * FROM sample WHERE id = %s"
        row = conn.execute(sql, (1,), binary=binary).fetchone()
        assert row[1] == datetime(2024, 3, 4, 5, 6, 7, 500000, UTC)
        assert (row[5], row[6], row[8]) == (Decimal("12.50"), b"ab", {"a": 1})
    try:
        conn.cursor().executemany(ADD, [(1, 2), (-999, 2), (1, 2)])
        raise AssertionError("the check did not fail")
    except psycopg.errors.CheckViolation as error:
        assert error.diag.constraint_name == "account_balance_check"
    conn.rollback()
    assert conn.execute(GET, (2,)).fetchone() == ("owner2", 100)


def mixed(conn):
    with conn.transaction():
        conn.execute(ADD, (1, 2))
        with conn.transaction(force_rollback=True):
            conn.execute(ADD, (50, 2))
        with conn.cursor().copy("COPY account FROM STDIN") as copy:
            copy.write_row((6, "six", 6))
    with conn.cursor("balances") as cursor:
        cursor.execute("SELECT balance FROM account ORDER BY id")
        assert cursor.fetchmany(2) == [(120,), (101,)]
    conn.commit()
    with conn.pipeline():
        conn.execute(ADD, (1, 6))
        total = conn.execute("SELECT sum(balance) FROM account")
        six = conn.execute(GET, (6,))
    assert (total.fetchone(), six.fetchone()) == ((528,), ("six", 7))


with psycopg.connect(sys.argv[1]) as connection:
    {"memory": memory, "mixed": mixed}[sys.argv[2]](connection)
