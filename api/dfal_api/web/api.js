// The service's routes. Everything goes through fetch, which alone can carry the token.

import { element } from "./dom.js";
import { hasEnded } from "./states.js";

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));

export const setToken = (token) => sessionStorage.setItem("dfal-token", token);

export const token = () => sessionStorage.getItem("dfal-token");

export const hasToken = () => token() !== null;

export async function request(route, options = {}) {
  const bearer = hasToken() ? { Authorization: `Bearer ${token()}` } : {};
  let response;
  try {
    response = await fetch(`v1/${route}`, { ...options, headers: { ...bearer, ...options.headers } });
  } catch {
    throw new Error("The service does not answer.");
  }
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  const problem = await response.json().catch(() => ({}));
  const error = new Error(problem.detail ?? `The service answered ${response.status}.`);
  throw Object.assign(error, { status: response.status, options: problem.options });
}

export const json = async (route, options) => (await request(route, options)).json();

export const sending = (body, type = "application/octet-stream") => ({
  method: "POST",
  body,
  headers: { "Content-Type": type },
});

export const post = (route, value) => json(route, sending(JSON.stringify(value), "application/json"));

export const upload = (file) => json(`datasets?name=${encodeURIComponent(file.name)}`, sending(file));

export async function download(route, name, options) {
  const href = URL.createObjectURL(await (await request(route, options)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Pass on each event of a job until it ends, reconnecting after a restart of the service. */
export async function follow(id, signal, onEvent, onTrouble) {
  let last = 0;
  while (!signal.aborted) {
    try {
      const headers = { "Last-Event-ID": last };
      const response = await request(`jobs/${id}/events`, { signal, headers });
      onTrouble("");
      if (response.status === 204) return;
      let ended = false;
      for await (const { id, event, data } of frames(response.body)) {
        const payload = JSON.parse(data);
        last = id;
        ended ||= event === "state" && hasEnded(payload);
        onEvent(event, payload);
      }
      if (ended) return;
    } catch (error) {
      if (error.status === 404) return onTrouble(error.message);
      onTrouble("The connection is lost. Trying again…");
    }
    await pause(1);
  }
}

async function* frames(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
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
