// Prints every change, and resumes from its cursor after a restart. It also reports when the feed is stale.
// Run `npm install` in this directory, and then `node subscriber.mjs`. It exits when Redis goes away.
import { createClient } from "redis";
/** @import { Change } from "./mavevents.d.ts" */

const CURSOR_KEY = "node_subscriber:cursor";
const HEARTBEATS = ["heartbeat:bridge", "heartbeat:parser", "heartbeat:health"];
const redis = await createClient({ url: process.env.REDIS_URL, socket: { socketTimeout: 5000 } }).connect();

let [id, serial] = ((await redis.get(CURSOR_KEY)) ?? "0-0 0").split(" ");
let wasStale = false;
for (;;) {
  const isStale = (await redis.exists(HEARTBEATS)) < HEARTBEATS.length;
  if (isStale !== wasStale) console.error(isStale ? "changes cannot reach us" : "changes can reach us again");
  wasStale = isStale;

  const streams = await redis.xRead({ key: "events:changes", id }, { COUNT: 100, BLOCK: 1000 });
  for (const entry of streams?.[0].messages ?? []) {
    if (Number(entry.message.serial) !== Number(serial) + 1) console.error(`changes before ${entry.id} are gone`);
    /** @type {Change} */
    const change = JSON.parse(entry.message.data);
    console.log(change.drone_id, change.kind, JSON.stringify(change.message));
    // Stored after the work: a crash in between repeats this change, and loses none.
    [id, serial] = [entry.id, entry.message.serial];
    await redis.set(CURSOR_KEY, `${id} ${serial}`);
  }
}
