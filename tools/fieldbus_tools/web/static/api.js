// Talking to the server.

const token = new URLSearchParams(location.search).get("token") ?? "";
const POLL_PATIENCE = 3000;
// A browser opens six connections to a host. Slow devices get two, so that live values never wait for one.
const MAX_SLOW = 2;
const OVERTAKEN = '"All outputs off" was pressed before the device answered. Check its values.';

const waiting = [];
let running = 0;
let commands = new AbortController();

async function request(path, options) {
  let response, answer;
  try {
    response = await fetch(path, {
      ...options,
      headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    });
    answer = await response.json();
  } catch {
    if (options.signal.reason === OVERTAKEN) throw new Error(OVERTAKEN);
    throw new Error("The panel's server does not answer.");
  }
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

export const get = (name, query = {}, patience = POLL_PATIENCE) =>
  request(`/api/${name}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(patience) });

export const postNow = (name, body = {}) =>
  request(`/api/${name}`, { method: "POST", body: JSON.stringify(body), signal: commands.signal });

export async function post(name, body) {
  if (running < MAX_SLOW) running += 1;
  else await new Promise((resolve, reject) => waiting.push({ resolve, reject }));
  try {
    return await postNow(name, body);
  } finally {
    if (waiting.length) waiting.shift().resolve();
    else running -= 1;
  }
}

// Frees every connection, and sends nothing that still waits.
export function dropCommands() {
  commands.abort(OVERTAKEN);
  commands = new AbortController();
  for (const { reject } of waiting.splice(0)) reject(new Error('This was not sent, because "All outputs off" was pressed.'));
}

export const downloadLink = (name, query = {}) => `/api/${name}?${new URLSearchParams({ ...query, token })}`;
