"""Uses the proxy on the given port as an application would."""

import sys

import redis

port = int(sys.argv[1])
values = {b"key\r\n\0%d" % index: bytes([index]) * index for index in range(200)}

for cache in (
    redis.Redis("127.0.0.1", port),
    redis.Redis("127.0.0.1", port, protocol=2),
):
    assert cache.ping()
    assert cache.mset(values)
    assert cache.mget([*values, b"absent"]) == [*values.values(), None]

    cache.hset("hash", mapping={"field": "value"})
    assert cache.hgetall("hash") == {b"field": b"value"}
    cache.zadd("scores", {"a": 1.5})
    assert cache.zscore("scores", "a") == 1.5

    transaction = cache.pipeline().set("{user}:a", 1).incr("{user}:a").get("{user}:b")
    assert transaction.execute() == [True, 2, None]

    script = cache.register_script("return redis.call('incrby', KEYS[1], ARGV[1])")
    batch = cache.pipeline(transaction=False)
    for index in range(20):
        script(keys=[f"count:{index}"], args=[index], client=batch)
        batch.delete(f"count:{index}")
    assert batch.execute()[::2] == list(range(20))

    with cache.lock("lock", timeout=600):
        assert not cache.lock("lock").acquire(blocking=False)
    assert cache.delete(*values, "lock") == len(values)
print("done")
