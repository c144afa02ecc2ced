// Asks the server for news, one request at a time, so that a thin link only makes each answer thinner.

const EVERY_MS = 250;
const RETRY_MS = 1000;
const SILENT_MS = 6000;
const SLOW_MS = 1500;
export const MOST_LINES = 600;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Refusal extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

/** The body as a Blob, or null if there is none. It fails when no byte has come for a while, however long it takes. */
export async function request(path, query = {}, method = "GET") {
  const stop = new AbortController();
  let timer;
  const wait = () => {
    clearTimeout(timer);
    timer = setTimeout(() => stop.abort(), SILENT_MS);
  };
  try {
    wait();
    const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { method, signal: stop.signal });
    if (!response.ok) throw new Refusal(response.status, await response.text());
    if (response.status === 204) return null;
    const chunks = [];
    for (const reader = response.body.getReader(); ; wait()) {
      const { done, value } = await reader.read();
      if (done) return new Blob(chunks);
      chunks.push(value);
    }
  } finally {
    clearTimeout(timer);
  }
}

export const ask = async (path, query) => JSON.parse(await (await request(path, query)).text());
export const excuse = (error) => (error instanceof Refusal ? error.message : "The topside server does not answer.");

/** Never ends. `show` gets each piece of news, and whether it starts afresh; `lose` gets each failure. */
export async function follow(prepare, show, lose) {
  let [epoch, since, mostLines, connected] = ["", -1, MOST_LINES, false];
  for (;;) {
    const startMs = performance.now();
    let news;
    try {
      await prepare();
      // The status alone comes first, since the picture so far may take a while.
      news = await ask("news", { epoch, since, lines: connected ? Math.round(mostLines) : 0 });
    } catch (error) {
      connected = false;
      lose(error);
      await pause(RETRY_MS);
      continue;
    }
    const tookMs = performance.now() - startMs;
    const afresh = news.epoch !== epoch;
    if (news.lines) {
      [epoch, since] = [news.epoch, news.news];
      mostLines = tookMs > SLOW_MS ? Math.max(news.lines.length / 2, 1) : Math.min(1.2 * mostLines, MOST_LINES);
    }
    try {
      show(news, afresh);
    } catch (error) {
      reportError(error); // a panel that fails must not freeze the alarms
    }
    if (connected) await pause(EVERY_MS - tookMs);
    connected = true;
  }
}
