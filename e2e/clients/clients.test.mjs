// node-redis and ioredis, against the nodes in GMU_RESP.

import assert from "node:assert/strict";
import { env } from "node:process";
import { test } from "node:test";

import IoRedis from "ioredis";
import { createClient, WatchError } from "redis";

const urls = env.GMU_RESP.split(",").map((address) => `redis://${address}`);

for (const settings of [{}, { RESP: 2 }, { RESP: 3 }]) {
  test(`r1: node-redis with ${JSON.stringify(settings)}`, async (context) => {
    const [one, other] = await Promise.all(urls.slice(0, 2).map((url) => createClient({ url, ...settings }).connect()));
    context.after(() => Promise.all([one.close(), other.close()]));
    await one.flushAll();

    assert.deepEqual(await one.multi().set("a", "1").incr("b").hSet("c", { field: "value" }).exec(), ["OK", 1, 1]);
    assert.deepEqual({ ...(await other.hGetAll("c")) }, { field: "value" });
    const counts = await Promise.all(Array.from({ length: 200 }, () => other.incr("b")));
    assert.deepEqual(counts, Array.from({ length: 200 }, (_, place) => place + 2));

    await one.watch("a");
    await other.set("a", "2");
    await assert.rejects(one.multi().del("a").exec(), WatchError);

    const keys = [];
    for await (const page of one.scanIterator()) keys.push(...page);
    assert.deepEqual(keys.sort(), ["a", "b", "c"]);
  });
}

test("r1: ioredis passes its ready check, and runs a script", async (context) => {
  const client = new IoRedis(urls[2]);
  context.after(() => client.quit());
  client.defineCommand("store", { numberOfKeys: 1, lua: "return redis.call('SET', KEYS[1], cjson.encode(ARGV))" });
  assert.equal(await client.store("list", "x", "y"), "OK");
  assert.deepEqual(JSON.parse(await client.get("list")), ["x", "y"]);
});

test("the user in a URL chooses cached reads", async (context) => {
  const url = urls[0].replace("//", "//cached:any@");
  const [ioredis, nodeRedis] = [new IoRedis(url), await createClient({ url, RESP: 2 }).connect()];
  context.after(() => Promise.all([ioredis.quit(), nodeRedis.close()]));
  assert.match(await ioredis.client("INFO"), / flags=r /);
  assert.equal((await nodeRedis.clientInfo()).flags, "r");
});
