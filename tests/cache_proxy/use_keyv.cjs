// Uses the Redis proxy on the given port through Keyv.

const assert = require("node:assert/strict");
const { Keyv } = require("keyv");
const KeyvRedis = require("@keyv/redis").default;

async function main() {
  const [cache, neighbour] = ["app", "other"].map((namespace) => {
    const keyv = new Keyv(new KeyvRedis(`redis://127.0.0.1:${process.argv[2]}`), { namespace });
    keyv.on("error", assert.fail);
    return keyv;
  });
  const keys = Array.from({ length: 3000 }, (_, index) => `key${index}`);
  await neighbour.set("kept", 1);

  await cache.setMany(keys.map((key, index) => ({ key, value: index, ttl: 600_000 })));
  assert.deepEqual(await cache.getMany(keys), [...keys.keys()]);
  assert.deepEqual(await cache.hasMany(["key1", "absent", "key2"]), [true, false, true]);
  assert.equal(await cache.deleteMany(keys.splice(0, 100)), true);

  const listed = [];
  for await (const [key] of cache.iterator()) listed.push(key);
  assert.deepEqual(listed.sort(), keys.sort());

  await cache.clear();
  assert.ok((await cache.getMany(keys)).every((value) => value === undefined));
  assert.equal(await neighbour.get("kept"), 1);
  await Promise.all([cache.disconnect(), neighbour.disconnect()]);
  console.log("done");
}

main();
