"""A WebSocket server (`serve NAME PORT`) and a client for it (`call ADDRESS KEY...`).

The client prints what it saw.
"""

import json
import sys

from websockets import ConnectionClosed
from websockets.sync import client, server

PATIENCE_SECONDS = 90


def serve(name: str, port: str) -> None:
    def greet_echo_and_close(socket: server.ServerConnection) -> None:
        socket.send(name)
        socket.send(socket.recv())
        socket.close(4000, "bye")

    server.serve(greet_echo_and_close, "127.0.0.1", int(port)).serve_forever()


def exercise(address: str, key: str) -> dict[str, object]:
    url, large = f"ws://{address}/?room={key}", bytes(range(256)) * 4_000
    with client.connect(
        url, proxy=None, compression=None, open_timeout=PATIENCE_SECONDS
    ) as socket:
        greeting = socket.recv(PATIENCE_SECONDS)
        socket.send(large)
        echo = socket.recv(PATIENCE_SECONDS)
        try:
            socket.recv(PATIENCE_SECONDS)
        except ConnectionClosed as closed:
            close = closed.rcvd and [closed.rcvd.code, closed.rcvd.reason]
        return {
            "greeting": greeting,
            "header": socket.response and socket.response.headers["x-hashring-member"],
            "large": echo == large,
            "close": close,
        }


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(*sys.argv[2:])
    else:
        print(json.dumps([exercise(sys.argv[2], key) for key in sys.argv[3:]]))
