// Other processes for a test to talk to. Those still running when it ends are killed.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { root, until } = require('./helpers');

const running = new Set();

/** `stop` resolves to the exit status or signal, and `waitFor` to the match in the output. */
function startProgram([command, ...args], env) {
  const child = spawn(command, args, { cwd: root, env: { ...process.env, ...env } });
  const program = { stdout: '', stderr: '', hasEnded: false };
  child.stdout.on('data', (text) => (program.stdout += text));
  child.stderr.on('data', (text) => (program.stderr += text));
  program.ended = once(child, 'close')
    .then(
      ([status, signal]) => signal ?? status,
      (error) => (program.stderr += error.message),
    )
    .finally(() => (program.hasEnded = running.delete(program)));
  program.stop = (signal = 'SIGKILL') => {
    child.kill(signal);
    return program.ended;
  };
  program.checkRunning = () => {
    if (program.hasEnded) throw new Error(`${command} ended\n${program.stdout}${program.stderr}`);
  };
  program.waitFor = (pattern) =>
    until(() => pattern.exec(program.stdout + program.stderr) ?? program.checkRunning());
  running.add(program);
  return program;
}

/** Starts a program that prints `port N` once it listens, and adds its `address`. */
async function startServer(command) {
  const program = startProgram(command);
  const [, port] = await program.waitFor(/port (\d+)\n/);
  return Object.assign(program, { address: { host: '127.0.0.1', port: Number(port) } });
}

/** Call it before the test ends, or from `afterEach` inside a `describe`, ahead of the leak check. */
const stopPrograms = () => Promise.all([...running].map((program) => program.stop()));

module.exports = { startProgram, startServer, stopPrograms };
