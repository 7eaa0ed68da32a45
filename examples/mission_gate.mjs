// The service of mission_gate.py, in Node. Run `npm install` in this directory, and then `node mission_gate.mjs`.
import { setTimeout as sleep } from "node:timers/promises";
import { createClient } from "redis";

const DRONES = ["scout", "sprayer"];
const redis = await createClient({ url: process.env.REDIS_URL }).connect();

// "Is a key current?" in docs/subscribing.md gives the reasons for these checks.
async function areAllReady() {
  if (!(await redis.pubSubNumSub("mavevents:alive:health"))["mavevents:alive:health"]) return false;
  const read = redis.multi();
  for (const drone of DRONES) read.pTTL(`arming:${drone}`).hmGet(`arming:${drone}`, ["can_arm", "armed"]);
  return (await read.exec()).every((reply, index) => (index % 2 ? `${reply}` === "true,false" : +reply >= 0 && +reply <= 3000));
}

// A cursor is stored only while a mission runs. With a cursor the service resumes; without, it starts a mission.
if (!(await redis.exists("mission"))) {
  while (!(await areAllReady())) await sleep(200);
  const cursor = (await redis.xRevRange("events:changes", "+", "-", { COUNT: 1 }))?.[0]?.id ?? "0-0";
  await redis.multi().hSet("mission", "cursor", cursor).publish("start_mission", JSON.stringify({ drones: DRONES })).exec();
}
while ((await redis.hmGet("mission", DRONES)).includes(null)) {
  const id = (await redis.hGet("mission", "cursor")) ?? "$";
  const entry = (await redis.xRead({ key: "events:changes", id }, { COUNT: 1, BLOCK: 1000 }))?.[0].messages[0];
  if ((await redis.exists(["heartbeat:bridge", "heartbeat:parser", "heartbeat:health"])) < 3) console.error("stale");
  if (!entry) continue;
  // The order and the cursor go into one transaction, so a restart neither repeats nor skips the order.
  const transaction = redis.multi().hSet("mission", "cursor", entry.id);
  /** @type {import("./mavevents.d.ts").Change} */
  const { uid, drone_id, kind, detail, alarm, message, position } = JSON.parse(entry.message.data);
  if (DRONES.includes(drone_id)) {
    if (alarm && detail !== "bridge") {
      console.log(`${drone_id} is in trouble: ${JSON.stringify(message)} at ${JSON.stringify(position)}`);
      const isRecalled = await redis.hExists("mission", "recalled"); // a failsafe is emitted again when its action changes
      if (!isRecalled) transaction.hSet("mission", "recalled", uid).publish("system_mode", JSON.stringify("RECOVERY"));
    }
    const isEnd = kind === "mission_finished" || kind === "mission_interrupted" || kind === "emergency" || kind === "disarmed";
    if (isEnd) transaction.hSetNX("mission", drone_id, kind); // the first of these is the outcome
  }
  await transaction.exec();
}
const outcomes = await redis.hGetAll("mission");
console.log("the mission is over:", DRONES.map((drone) => `${drone} ${outcomes[drone]}`).join(", "));
await redis.del("mission");
await redis.close();
