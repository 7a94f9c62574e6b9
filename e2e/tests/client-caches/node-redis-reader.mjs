// Prints the value of each key on its input, by way of node-redis's cache.

import { argv, stderr, stdin, stdout } from "node:process";
import { createInterface } from "node:readline";

import { createClient } from "redis";

const client = createClient({ url: argv[2], RESP: 3, clientSideCache: { maxEntries: 10000 } });
await client.on("error", (error) => stderr.write(`${error}\n`)).connect();
for await (const key of createInterface({ input: stdin })) {
  stdout.write(`${await client.get(key).catch((error) => `failed: ${error}`)}\n`);
}
client.destroy();
