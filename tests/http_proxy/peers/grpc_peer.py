"""A gRPC server (`serve NAME PORT`) and a client for it (`call ADDRESS KEY...`).

Messages are plain bytes, so there is no generated code. The client prints what it saw.
"""

import json
import queue
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc  # type: ignore[import-untyped]

PATIENCE_SECONDS = 90


def serve(name: str, port: str) -> None:
    ended_watches: queue.Queue[bytes] = queue.Queue()

    def say(message: bytes, context: grpc.ServicerContext) -> bytes:
        context.set_trailing_metadata([("served-by", name)])
        return f"{name}:".encode() + message

    def chat(
        messages: Iterator[bytes], context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        return (say(message, context) for message in messages)

    def fail(_: bytes, context: grpc.ServicerContext) -> None:
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")

    def watch(_: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        context.add_callback(lambda: ended_watches.put(b"ended"))
        while context.is_active():
            yield b"tick"

    methods = {
        "Say": grpc.unary_unary_rpc_method_handler(say),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Watch": grpc.unary_stream_rpc_method_handler(watch),
        "AwaitEnd": grpc.unary_unary_rpc_method_handler(lambda *_: ended_watches.get()),
    }
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("Test", methods)]
    )
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()


def exercise(channel: grpc.Channel, key: str) -> dict[str, object]:
    options = {"metadata": [("x-key", key)], "timeout": PATIENCE_SECONDS}
    say = channel.unary_unary("/Test/Say")
    try:
        answer, call = say.with_call(b"hi", **options)
    except grpc.RpcError as refusal:
        return {"refused": [refusal.code().name, refusal.details()]}

    # Each message waits for the answer to the last, so neither direction may be buffered.
    outbox: queue.Queue[bytes | None] = queue.Queue()
    answers = channel.stream_stream("/Test/Chat")(iter(outbox.get, None), **options)
    chat = []
    for message in (b"one", b"two"):
        outbox.put(message)
        chat.append(next(answers).decode())
    outbox.put(None)
    chat.extend(answers)

    watch = channel.unary_stream("/Test/Watch")(b"", **options)
    next(watch)
    watch.cancel()

    large = bytes(range(256)) * 12_000
    error = channel.unary_unary("/Test/Fail").future(b"", **options)
    return {
        "unary": answer.decode(),
        "header": dict(call.initial_metadata())["x-hashring-member"],
        "trailer": dict(call.trailing_metadata())["served-by"],
        "large": say(large, **options).endswith(large),
        "chat": chat,
        "error": [error.code().name, error.details()],
        "cancellation_seen": channel.unary_unary("/Test/AwaitEnd")(b"", **options)
        == b"ended",
    }


def call(address: str, *keys: str) -> None:
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        print(json.dumps([exercise(channel, key) for key in keys]))


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(*sys.argv[2:])
    else:
        call(*sys.argv[2:])
