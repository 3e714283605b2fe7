"""Uses the proxy on the given port as an application would."""

import sys

from pymemcache.client.base import Client

cache = Client(("127.0.0.1", int(sys.argv[1])))
values = {f"key:{index}": bytes([index]) * index for index in range(200)}

assert cache.set_many(values) == []
assert cache.get_many([*values, "absent"]) == values

cache.set("counter", "1")
assert cache.incr("counter", 4) == 5
assert cache.decr("counter", 2) == 3
assert cache.touch("counter", 100, noreply=False)
assert not cache.add("counter", "0", noreply=False)

_, token = cache.gets("counter")
assert cache.cas("counter", "swapped", token) is True
assert cache.cas("counter", "again", token) is False
assert cache.get("counter") == b"swapped"

cache.delete_many(list(values))
assert cache.get_many(list(values)) == {}
assert cache.version().startswith(b"1.6.")
print("done")
