"""Uses a proxy over mutual TLS: PROTOCOL PORT AUTHORITY CERTIFICATE KEY."""

import random
import ssl
import sys

import redis
from pymemcache.client.base import Client

protocol, port, authority, certificate, key = sys.argv[1:]
if protocol == "redis":
    cache = redis.Redis(
        "127.0.0.1",
        int(port),
        ssl=True,
        ssl_ca_certs=authority,
        ssl_certfile=certificate,
        ssl_keyfile=key,
        retry=None,
    )
else:
    context = ssl.create_default_context(cafile=authority)
    context.load_cert_chain(certificate, key)
    cache = Client(("127.0.0.1", int(port)), tls_context=context, default_noreply=False)

for size in (0, 1, 16_384, 16_385, 65_536, 70_000, 5_000_000):
    value = random.Random(size).randbytes(size)
    assert cache.set("key", value)
    assert cache.get("key") == value
print("done")
