// Usage: node moved-queue.mjs fill|drain PORT
// "fill" leaves a BullMQ queue with completed, waiting, prioritized and delayed jobs. "drain" works off its copy.

import assert from "node:assert/strict";
import { argv } from "node:process";

import { Queue, Worker } from "bullmq";

const options = { connection: { host: "127.0.0.1", port: Number(argv[3]) } };
const queue = new Queue("moved", options);
const [COMPLETED, WAITING, PRIORITIZED, DELAYED] = [5, 200, 10, 20];
const OPEN = WAITING + PRIORITIZED + DELAYED;
const counts = () => queue.getJobCounts("completed", "waiting", "prioritized", "delayed", "active", "failed");

let added = 0;
const add = (count, opts) => queue.addBulk(Array.from({ length: count }, () => ({ name: "job", data: added++, opts })));

// Gives the data of each job that two workers have run by the time that so many have completed.
async function work(count) {
  const ran = [];
  const run = async (job) => {
    assert.ok(Date.now() >= job.timestamp + (job.opts.delay ?? 0), "a delayed job ran early");
    ran.push(job.data);
  };
  const workers = [new Worker("moved", run, options), new Worker("moved", run, options)];
  await new Promise((resolve, reject) => {
    for (const worker of workers) {
      worker.on("completed", () => --count === 0 && resolve());
      worker.on("failed", (_, error) => reject(error)).on("error", reject);
    }
  });
  await Promise.all(workers.map((worker) => worker.close()));
  return ran.sort((a, b) => a - b);
}

const none = { active: 0, failed: 0 };
const moved = { completed: COMPLETED, waiting: WAITING, prioritized: PRIORITIZED, delayed: DELAYED, ...none };
const pick = (all) => Object.fromEntries(Object.keys(moved).map((state) => [state, all[state]]));
if (argv[2] === "fill") {
  await add(COMPLETED, {});
  await work(COMPLETED);
  await add(WAITING, {});
  await add(PRIORITIZED, { priority: 5 });
  await add(DELAYED, { delay: 3000 });
  assert.deepEqual(pick(await counts()), moved);
} else {
  assert.deepEqual(pick(await counts()), moved);
  assert.deepEqual(await work(OPEN), Array.from({ length: OPEN }, (_, place) => COMPLETED + place));
  const drained = { completed: COMPLETED + OPEN, waiting: 0, prioritized: 0, delayed: 0, ...none };
  assert.deepEqual(pick(await counts()), drained);
  assert.equal((await queue.add("job", 0)).id, String(COMPLETED + OPEN + 1), "the counter of ids has moved too");
}
await queue.close();
