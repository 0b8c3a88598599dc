const assert = require("node:assert/strict");
const { Redis } = require("ioredis");

async function main() {
  const redis = new Redis("redis://" + process.argv[2]);
  redis.on("error", (error) => {
    throw error;
  });
  const everyByte = Buffer.from([...Array(256).keys()]);
  assert.equal(await redis.set("k", everyByte), "OK");
  assert.deepEqual(await redis.getBuffer("k"), everyByte);
  assert.equal(await redis.set("k", "b", "NX"), null);
  assert.deepEqual(await redis.pipeline().incr("n").incrby("n", 2).mget("n", "absent").exec(), [
    [null, 1],
    [null, 3],
    [null, ["3", null]],
  ]);
  assert.deepEqual([...new Set((await redis.scanStream().toArray()).flat())].sort(), ["k", "n"]);
  await assert.rejects(redis.expire("k", 5), /not supported/);
  await assert.rejects(redis.multi().incr("n").exec(), /not supported/);
  assert.equal(await redis.get("n"), "3");
  await redis.set("done", "node");
  assert.equal(await redis.quit(), "OK");
}

main();
