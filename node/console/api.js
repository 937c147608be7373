// Calls to the node that served the page.

const TOKEN = "betroth-token";
/** Longer than a node waits for a takeover. */
const PATIENCE_MS = 8000;

export class Failure extends Error {
  /** @param {number} status 0 if no answer came. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Kept for this tab alone, and never in a cookie, which other sites' requests would carry. */
export const token = {
  /** @type {() => string | null} */
  get: () => sessionStorage.getItem(TOKEN),
  /** @type {(text: string) => void} */
  set: (text) => sessionStorage.setItem(TOKEN, text),
  /** @type {() => void} */
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** Escapes each value that is put in. @type {(fixed: TemplateStringsArray, ...values: string[]) => string} */
export const path = (fixed, ...values) => String.raw(fixed, ...values.map(encodeURIComponent));

/** @type {(route: string, patienceMs?: number) => Promise<any>} */
export const get = (route, patienceMs = PATIENCE_MS) => call(route, {}, patienceMs);

/** @type {(route: string, body?: object, patienceMs?: number) => Promise<any>} */
export const post = (route, body = {}, patienceMs = PATIENCE_MS) =>
  call(route, { method: "POST", body: JSON.stringify(body) }, patienceMs);

/** @type {(route: string, request: RequestInit, patienceMs: number) => Promise<any>} */
async function call(route, request, patienceMs) {
  const headers = {};
  if (request.body) headers["content-type"] = "application/json";
  if (token.get()) headers.authorization = `Bearer ${token.get()}`;
  let response, text;
  try {
    const signal = AbortSignal.timeout(patienceMs);
    response = await fetch(route, { ...request, headers, signal, cache: "no-store" });
    text = await response.text();
  } catch {
    const doubt = request.body ? " It may have done what you asked." : "";
    throw new Failure(0, `The node did not answer.${doubt}`);
  }
  let body;
  try {
    body = parse(text);
  } catch {
    throw new Failure(response.status, `The answer, with status ${response.status}, is not JSON.`);
  }
  if (!response.ok) throw new Failure(response.status, body.error?.message ?? text);
  return body;
}

/** Keeps every digit of a 64-bit id, where the browser can. @type {(text: string) => any} */
export const parse = (text) =>
  JSON.parse(text, (_key, value, context) => {
    const rounded = Number.isInteger(value) && !Number.isSafeInteger(value);
    return rounded && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
  });
