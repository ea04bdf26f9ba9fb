// The service's routes. Everything goes through fetch, which alone can carry the token.

import { saveAs } from "./saving.js";
import { hasEnded } from "./states.js";

/** What a proxy answers while the service behind it is down. */
const BAD_GATEWAY = [502, 504];

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));

export const setToken = (token) => sessionStorage.setItem("dfal-token", token);

export const token = () => sessionStorage.getItem("dfal-token");

export const hasToken = () => token() !== null;

/** A `patient` request changes nothing, so it is repeated until the service answers or its signal is aborted. */
export async function request(route, { patient, ...options } = {}) {
  let response = await attempt(route, options);
  while (!response && (patient ?? !options.method)) {
    dispatchEvent(new Event("outage"));
    await pause(1);
    response = await attempt(route, options);
  }
  if (!response) throw new Error((await changeOf(options.body)) ?? "The service does not answer. Try again in a moment.");
  dispatchEvent(new Event("answer"));
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  const problem = await response.json().catch(() => ({}));
  const error = new Error(problem.detail ?? `The service answered ${response.status}.`);
  throw Object.assign(error, { status: response.status, options: problem.options });
}

async function attempt(route, options) {
  const bearer = hasToken() ? { Authorization: `Bearer ${token()}` } : {};
  const response = await fetch(`v1/${route}`, { ...options, headers: { ...bearer, ...options.headers } }).catch(() => undefined);
  options.signal?.throwIfAborted();
  return BAD_GATEWAY.includes(response?.status) ? undefined : response;
}

/** A browser refuses to send a file that has changed since it was chosen, just as if the network were down. */
async function changeOf(body) {
  if (!(body instanceof File)) return undefined;
  const reading = body.slice(0, 1).arrayBuffer();
  return reading.then(() => undefined, () => `${body.name} has changed since you chose it. Choose it again.`);
}

export const json = async (route, options) => (await request(route, options)).json();

export const sending = (body, type = "application/octet-stream") => ({
  method: "POST",
  body,
  headers: { "Content-Type": type },
});

const sendingJson = (value) => sending(JSON.stringify(value), "application/json");

/** A question that needs a body. */
export const ask = (route, value, signal) => json(route, { ...sendingJson(value), patient: true, signal });

export const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** Sent again with the same `key`, it gives the same job. */
export function submit(spec, key) {
  const options = sendingJson(spec);
  options.headers["Idempotency-Key"] = key;
  return json("jobs", options);
}

export const upload = (file) => json(`datasets?name=${encodeURIComponent(file.name)}`, sending(file));

export async function download(route, name, options) {
  const response = await request(route, { patient: false, ...options });
  saveAs(name, await response.blob());
}

/** Pass on each event of a job until it ends, reconnecting after a restart of the service. */
export async function follow(id, signal, onEvent) {
  let last = 0;
  let ended = false;
  while (!ended) {
    const response = await request(`jobs/${id}/events`, { signal, headers: { "Last-Event-ID": last } });
    if (response.status === 204) return;
    for await (const { id, event, data } of frames(response.body)) {
      const payload = JSON.parse(data);
      last = id;
      ended ||= event === "state" && hasEnded(payload);
      onEvent(event, payload);
    }
    if (!ended) await pause(1);
  }
}

/** They end with the stream, also if that is cut. */
async function* frames(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  const read = () => reader.read().catch(() => ({ done: true }));
  for (let part = await read(); !part.done; part = await read()) {
    const blocks = (pending + part.value).split("\n\n");
    pending = blocks.pop();
    for (const block of blocks) {
      const pairs = block.split("\n").map((line) => {
        const colon = line.indexOf(": ");
        return [line.slice(0, colon), line.slice(colon + 2)];
      });
      const frame = Object.fromEntries(pairs);
      if (frame.event) yield frame;
    }
  }
}
