// Prints how many jobs a second BullMQ adds and completes. Usage: node bullmq-rate.mjs JOBS PORT...
// Each of 50 producers adds one job at a time, while workers run 50 jobs at once. Both are dealt over the ports.

import { argv, stdout } from "node:process";
import { performance } from "node:perf_hooks";

import { Queue, Worker } from "bullmq";

const CLIENTS = 50;
const GROUPS = 3;
const [jobs, ...ports] = argv.slice(2).map(Number);
const name = `rate-${Date.now()}`;

// There are three queue objects and three workers, however many ports there are, so every server has the same clients.
const groups = Array.from({ length: GROUPS }, (_, group) => {
  const connection = { host: "127.0.0.1", port: ports[group % ports.length] };
  const concurrency = Math.ceil((CLIENTS - group) / GROUPS);
  return { queue: new Queue(name, { connection }), worker: new Worker(name, async () => {}, { connection, concurrency }) };
});
const parts = groups.flatMap(({ queue, worker }) => [queue, worker]);
await Promise.all(parts.map((part) => part.waitUntilReady()));

let [added, completed] = [0, 0];
const allCompleted = new Promise((resolve, reject) => {
  for (const part of parts) part.on("error", reject);
  for (const { worker } of groups) worker.on("completed", () => ++completed === jobs && resolve());
});

async function produce(_, client) {
  while (added < jobs) await groups[client % GROUPS].queue.add("job", { number: added++ });
}

const began = performance.now();
await Promise.all([allCompleted, ...Array.from({ length: CLIENTS }, produce)]);
stdout.write(`${(jobs * 1000) / (performance.now() - began)}\n`);
await Promise.all(parts.map((part) => part.close()));
