const { execFile } = require('node:child_process');
const { readdirSync, readlinkSync } = require('node:fs');
const path = require('node:path');
const { performance } = require('node:perf_hooks');
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises');

const root = path.join(__dirname, '../..');

/** Waits until `condition` returns or resolves to something truthy, and returns that. */
async function until(condition, timeout = 20_000) {
  const deadline = performance.now() + timeout;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Timed out waiting for ${condition}`);
    await sleep(2);
  }
}

/** A promise with its `resolve` and `reject` attached. */
function deferred() {
  let settle;
  const promise = new Promise((resolve, reject) => (settle = { resolve, reject }));
  return Object.assign(promise, settle);
}

/** What `action` throws. */
function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error(`Nothing was thrown by ${action}`);
}

/** The descriptors whose target starts with `kind`. */
function listDescriptors(kind) {
  return readdirSync('/proc/self/fd').filter((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith(kind);
    } catch {
      return false; // The descriptor of the listing itself.
    }
  });
}

const descriptorsOf = (kind) => listDescriptors(kind).length;
const openSockets = () => descriptorsOf('socket:');

/**
 * Runs `main(millrace, argument)` in a new Node process, where it can crash, exit or use up a
 * resource. `main` is passed as source, so it sees nothing of the test but `require`.
 * Resolves to `{ status, signal, stdout, stderr, result }`, where `result` is what `main` returned.
 */
function spawnNode(main, { argument, flags = [], env, wrapper = [], timeout = 50_000 } = {}) {
  const source = `
    Promise.resolve((${main})(require('millrace'), ${JSON.stringify(argument)})).then((result) => {
      if (result !== undefined) console.log('\\nresult:' + JSON.stringify(result));
    });`;
  const [command, ...args] = [...wrapper, process.execPath, ...flags, '-e', source];
  const options = { cwd: root, env: { ...process.env, ...env }, timeout, killSignal: 'SIGKILL' };
  return new Promise((resolve) => {
    execFile(command, args, options, (error, stdout, stderr) => {
      const json = /^result:(.*)$/m.exec(stdout)?.[1];
      const result = json === undefined ? undefined : JSON.parse(json);
      resolve({ status: error ? error.code : 0, signal: error?.signal, stdout, stderr, result });
    });
  });
}

/** As `spawnNode`, but resolves to the result alone, and rejects unless the process ends well. */
async function inChild(main, options) {
  const { status, signal, stdout, stderr, result } = await spawnNode(main, options);
  if (status !== 0) throw new Error(`The child ended with ${signal ?? status}\n${stdout}${stderr}`);
  return result;
}

module.exports = {
  deferred,
  descriptorsOf,
  inChild,
  listDescriptors,
  nextTurn,
  openSockets,
  root,
  sleep,
  spawnNode,
  thrownBy,
  until,
};
