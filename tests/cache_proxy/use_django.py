"""Uses a proxy through one of Django's cache back ends: BACKEND LOCATION."""

import sys

from django.conf import settings
from django.core.cache import cache

backend, location = sys.argv[1:]
backend = f"django.core.cache.backends.{backend}"
settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": location}})

values = {f"key{index}": {"number": index} for index in range(100)}
for timeout in (300, None):
    assert cache.set_many(values, timeout) == []
    assert cache.get_many([*values, "absent"]) == values
cache.delete_many(list(values)[:50])
assert len(cache.get_many(values)) == 50

assert cache.add("count", 1) and not cache.add("count", 9)
assert cache.incr("count", 5) == 6 and cache.decr("count") == 5
assert cache.touch("count", 600) and not cache.touch("absent")
assert cache.get_or_set("lazy", lambda: "made") == "made" and cache.has_key("lazy")
assert cache.incr_version("lazy") == 2 and cache.get("lazy", version=2) == "made"
assert cache.delete("count") and not cache.delete("count")

cache.clear()
assert cache.get_many(values) == {}
cache.set("last", 1)
print("done")
