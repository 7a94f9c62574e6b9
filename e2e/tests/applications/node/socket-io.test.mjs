// Socket.IO's Redis adapter. Each of three servers uses its own node of GMU_RESP, and has one client.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { env } from "node:process";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import { createAdapter, createShardedAdapter } from "@socket.io/redis-adapter";
import { createClient } from "redis";
import { Server } from "socket.io";
import { io } from "socket.io-client";

const urls = env.GMU_RESP.split(",").map((address) => `redis://${address}`);

async function serve(context, url, adapter) {
  const [publisher, subscriber] = await Promise.all([createClient({ url }).connect(), createClient({ url }).connect()]);
  const http = createServer().listen(0, "127.0.0.1");
  const server = new Server(http, { adapter: adapter(publisher, subscriber) });
  await once(http, "listening");
  const client = io(`http://127.0.0.1:${http.address().port}`);
  context.after(async () => {
    client.close();
    await server.close();
    await Promise.all([publisher.close(), subscriber.close()]);
  });
  const [[socket]] = await Promise.all([once(server, "connection"), once(client, "connect")]);
  const heard = [];
  client.on("news", (news) => heard.push(news));
  client.on("name", (answer) => answer(client.id));
  // The adapter does not wait for its subscriptions, but they are in place when a later command is answered.
  return { server, socket, client, heard, subscribed: () => subscriber.ping() };
}

for (const [name, adapter] of Object.entries({ createAdapter, createShardedAdapter })) {
  test(`Socket.IO's servers act as one with ${name}`, async (context) => {
    const sites = await Promise.all(urls.slice(0, 3).map((url) => serve(context, url, adapter)));
    const [first, second, third] = sites;
    await second.socket.join("room");
    await Promise.all(sites.map((site) => site.subscribed()));

    const numbers = Array.from({ length: 200 }, (_, number) => number);
    for (const number of numbers) first.server.emit("news", number);
    first.server.to("room").emit("news", Uint8Array.of(0, 255));
    first.server.emit("news", "end");
    while (!sites.every((site) => site.heard.includes("end"))) await setTimeout(20, null, { signal: context.signal });
    assert.deepEqual(first.heard, [...numbers, "end"]);
    assert.deepEqual(third.heard, [...numbers, "end"]);
    assert.deepEqual(second.heard.with(200, [...second.heard[200]]), [...numbers, [0, 255], "end"]);

    // These ask how many servers have subscribed, and wait for that many answers.
    const ids = sites.map((site) => site.client.id).sort();
    assert.deepEqual((await third.server.fetchSockets()).map((socket) => socket.id).sort(), ids);
    assert.deepEqual((await second.server.timeout(60_000).emitWithAck("name")).sort(), ids);
  });
}
