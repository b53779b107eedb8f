// Debian's Chromium, driven over the DevTools protocol by our own WebSocket client.
const { mkdtempSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { connectWebSocket } = require('millrace/websocket');
const { closing } = require('../support/closing');
const { until } = require('../support/helpers');
const { startProgram } = require('../support/programs');

const FLAGS = [
  '--headless',
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
  '--remote-debugging-port=0',
  ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
];

/** Starts a browser that is closed after the test. */
async function startChromium(...flags) {
  const profile = mkdtempSync(path.join(tmpdir(), 'millrace-chromium-'));
  const program = startProgram(['chromium', ...FLAGS, ...flags, `--user-data-dir=${profile}`]);
  closing({
    async close() {
      await program.stop('SIGTERM');
      rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
    },
  });
  const [, url] = await program.waitFor(/DevTools listening on (\S+)\n/);
  const { chain } = await connectWebSocket(url, { maxMessageSize: 2 ** 24 });
  const requester = closing(
    chain.map({ decode: JSON.parse, encode: JSON.stringify }).requester({
      key: { ofRequest: ({ id }) => id, ofResponse: ({ id }) => id },
      isPush: ({ id }) => id === undefined,
    }),
  );

  let lastId = 0;
  async function call(method, params, sessionId) {
    const { result, error } = await requester.request({ id: ++lastId, method, params, sessionId });
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  }

  async function openTab(address) {
    const { targetId } = await call('Target.createTarget', { url: 'about:blank' });
    const { sessionId } = await call('Target.attachToTarget', { targetId, flatten: true });
    const tab = {
      call: (method, params) => call(method, params, sessionId),
      close: () => call('Target.closeTarget', { targetId }),
      /** Runs `fn(...args)` in the page, and resolves to its result. */
      async run(fn, ...args) {
        const expression = `(${fn})(...${JSON.stringify(args)})`;
        const params = { expression, awaitPromise: true, returnByValue: true };
        const { result, exceptionDetails } = await tab.call('Runtime.evaluate', params);
        if (exceptionDetails) throw new Error(exceptionDetails.exception.description);
        return result.value;
      },
      async go(to) {
        const { errorText } = await tab.call('Page.navigate', { url: to });
        if (errorText) throw new Error(`${to}: ${errorText}`);
        // A script that is sent while the page changes is refused.
        const isLoaded = (href) =>
          globalThis.location.href === href && globalThis.document.readyState === 'complete';
        await until(() => tab.run(isLoaded, new URL(to).href).catch(() => false));
      },
    };
    await tab.go(address);
    return tab;
  }

  return { openTab };
}

module.exports = { startChromium };
