// BullMQ. The producer, the workers and the listener for events use different nodes of GMU_RESP.

import assert from "node:assert/strict";
import { env } from "node:process";
import { test } from "node:test";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const nodes = env.GMU_RESP.split(",").map((address) => {
  const [host, port] = address.split(":");
  return { connection: { host, port: Number(port) } };
});
const upTo = (count) => Array.from({ length: count }, (_, number) => number);

// Opens a queue and its events. They close with the test, which fails if BullMQ has reported any error.
async function open(context, name) {
  const [opened, errors] = [[], []];
  const keep = (part) => {
    opened.unshift(part.on("error", (error) => errors.push(error)));
    return part;
  };
  context.after(async () => {
    await Promise.all(opened.map((part) => part.close()));
    assert.deepEqual(errors, []);
  });
  const queue = keep(new Queue(name, nodes[0]));
  const events = keep(new QueueEvents(name, { ...nodes[2], lastEventId: "0" }));
  return { queue, events, keep, work: (node, run) => keep(new Worker(name, run, nodes[node])) };
}

test("BullMQ runs each of 500 jobs once, and QueueEvents reports each result", async (context) => {
  const { queue, events, work } = await open(context, "squares");
  const [ran, results] = [[], new Map()];
  const allReported = new Promise((resolve) => {
    events.on("completed", ({ jobId, returnvalue }) => results.set(jobId, returnvalue).size === 500 && resolve());
  });
  for (const node of [1, 2]) {
    work(node, async ({ data }) => {
      ran.push(data.number);
      return data.number ** 2;
    });
  }
  const jobs = await queue.addBulk(upTo(500).map((number) => ({ name: "square", data: { number } })));
  await allReported;

  assert.deepEqual(ran.sort((one, other) => one - other), upTo(500));
  assert.deepEqual(jobs.map((job) => results.get(job.id)), upTo(500).map((number) => number ** 2));
  assert.deepEqual(await queue.getJobCounts("waiting", "active", "completed", "failed"), {
    waiting: 0,
    active: 0,
    completed: 500,
    failed: 0,
  });
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
});

test("BullMQ holds a delayed job back until its time", async (context) => {
  const { queue, events, work } = await open(context, "delays");
  work(1, async () => Date.now());
  const distant = await queue.add("distant", {}, { delay: 3_600_000 });
  const near = await queue.add("near", {}, { delay: 1000 });

  assert.ok((await near.waitUntilFinished(events)) >= near.timestamp + 1000);
  assert.equal(await distant.getState(), "delayed");
  await distant.promote();
  assert.ok((await distant.waitUntilFinished(events)) >= near.timestamp + 1000);
});

test("BullMQ retries a job until it succeeds or has no attempts left", async (context) => {
  const { queue, events, work } = await open(context, "retries");
  work(1, async ({ data, attemptsMade }) => {
    if (attemptsMade < data.failures) throw new Error("not yet");
    return attemptsMade;
  });
  const options = { attempts: 3, backoff: { type: "exponential", delay: 50 } };
  const lucky = await queue.add("lucky", { failures: 2 }, options);
  const doomed = await queue.add("doomed", { failures: 3 }, options);

  assert.equal(await lucky.waitUntilFinished(events), 2);
  await assert.rejects(doomed.waitUntilFinished(events), /not yet/);
  assert.deepEqual((await queue.getFailed()).map((job) => [job.id, job.attemptsMade]), [[doomed.id, 3]]);
});

test("BullMQ runs jobs in the order of their priorities", async (context) => {
  const { queue, events, work } = await open(context, "priorities");
  const jobs = await queue.addBulk([3, 1, 4, 2].map((priority) => ({ name: "job", data: {}, opts: { priority } })));
  const ran = [];
  work(1, async (job) => ran.push(job.opts.priority));
  await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(ran, [1, 2, 3, 4]);
});

test("BullMQ gives a parent the results of its children", async (context) => {
  const { events, keep, work } = await open(context, "flows");
  work(1, async (job) => job.data.number ?? Object.values(await job.getChildrenValues()).reduce((a, b) => a + b));
  const children = upTo(10).map((number) => ({ name: "part", queueName: "flows", data: { number } }));
  const { job } = await keep(new FlowProducer(nodes[0])).add({ name: "sum", queueName: "flows", data: {}, children });
  assert.equal(await job.waitUntilFinished(events), 45);
});
