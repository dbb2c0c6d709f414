"""Moves money between two accounts, using only grpcio and hmhybrid's proto.

It makes the table example_accounts in the server's database. From this folder:

    pip install -r requirements.txt
    python -m grpc_tools.protoc -I ../../proto hmhybrid/v1/cache.proto \
        --python_out=. --pyi_out=. --grpc_python_out=.
    python accounts.py [HOST:PORT]
"""

import sys

import grpc
from hmhybrid.v1 import cache_pb2 as pb
from hmhybrid.v1.cache_pb2_grpc import CacheStub

Cell = bool | int | float | str | bytes | None

TABLE = """CREATE TABLE IF NOT EXISTS example_accounts (
    id bigint PRIMARY KEY, owner text NOT NULL, balance bigint NOT NULL)"""

PATTERNS = {
    "open_account": "INSERT INTO example_accounts VALUES ($1, $2, $3)",
    "close_account": "DELETE FROM example_accounts WHERE id = $1",
    "add_money": "UPDATE example_accounts SET balance = balance + $2 WHERE id = $1",
    "get_account": "SELECT owner, balance FROM example_accounts WHERE id = $1",
}


def encode(cell: Cell) -> pb.Value:
    match cell:
        case None:
            return pb.Value()
        case bool():
            return pb.Value(boolean=cell)
        case int():
            return pb.Value(integer=cell)
        case float():
            return pb.Value(real=cell)
        case str():
            return pb.Value(text=cell)
        case bytes():
            return pb.Value(blob=cell)


def decode(value: pb.Value) -> Cell:
    kind = value.WhichOneof("kind")
    cell: Cell = getattr(value, kind) if kind else None
    return cell


def call(name: str, *params: Cell) -> pb.Call:
    return pb.Call(statement=name, params=map(encode, params))


def execute(cache: CacheStub, *calls: pb.Call) -> None:
    """Runs the calls as one transaction."""
    cache.Execute(pb.ExecuteRequest(calls=calls))


def main(cache: CacheStub) -> None:
    execute(cache, pb.Call(sql=TABLE))
    patterns = [pb.Pattern(name=name, sql=sql) for name, sql in PATTERNS.items()]
    cache.Register(pb.RegisterRequest(patterns=patterns))

    for key, owner in [(1, "Ada"), (2, "Grace")]:
        execute(cache, call("close_account", key), call("open_account", key, owner, 50))
    execute(cache, call("add_money", 1, -20), call("add_money", 2, 20))

    try:
        execute(cache, call("open_account", 1, "Edsger", 0))
    except grpc.RpcError as error:
        print("refused:", dict(error.trailing_metadata())["sqlstate"])

    # Many transactions in one message: this is where the speed is.
    requests = [pb.Request(id=key, calls=[call("get_account", key)]) for key in (1, 2)]
    batches = cache.Pipeline(iter([pb.RequestBatch(requests=requests)]))
    replies = [reply for batch in batches for reply in batch.replies]
    for reply in sorted(replies, key=lambda reply: reply.id):
        if reply.HasField("error"):
            sys.exit(reply.error.message)
        print(*map(decode, reply.results[0].rows[0].values))

    cache.Flush(pb.FlushRequest())


if __name__ == "__main__":
    address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7432"
    with grpc.insecure_channel(address) as channel:
        try:
            main(CacheStub(channel))
        except grpc.RpcError as error:
            sys.exit(f"{address}: {error.details()}")
