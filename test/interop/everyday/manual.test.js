// Follows the README and the tutorial as a reader does, in an empty folder and a network namespace.
//
// A `ts` block whose first line is `// name` is a file to save. A `console` block shows a terminal,
// the first unless it starts with `# second terminal`: `$ ` is a command, `^C` interrupts the command
// that is running, and every other line is output.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { root, until } = require('../../support/helpers');
const { startProgram } = require('../../support/programs');
const { attempt, installTools } = require('../../support/tools');

const blocksOf = (page) =>
  Array.from(
    fs.readFileSync(path.join(root, page), 'utf8').matchAll(/^```(\w+)\n(.*?)^```/gms),
    ([, language, text]) => ({ language, text }),
  );

/** Columns and line breaks depend on the terminal and the compiler, so they do not count. */
const words = (text) => text.replace(/\s+/g, ' ').trim();

let tools;
let folder;
let network;
let terminals;

/** Stands in for `npm install`: links this build, and the versions that the repository pins. */
function install(names) {
  for (const name of names) {
    const places = [path.join(root, 'node_modules', name), path.join(tools, name)];
    const source = name === 'millrace' ? root : places.find((place) => fs.existsSync(place));
    const link = path.join(folder, 'node_modules', name);
    fs.mkdirSync(path.dirname(link), { recursive: true });
    fs.symlinkSync(source, link);
  }
  if (names.includes('typescript')) {
    fs.mkdirSync(path.join(folder, 'node_modules/.bin'));
    fs.symlinkSync('../typescript/bin/tsc', path.join(folder, 'node_modules/.bin/tsc'));
  }
}

class Terminal {
  #child;
  #command;
  #ended;
  #isRunning = false;
  #mayFail = false;
  #output = '';
  #expected = '';

  async type(command) {
    await this.finish();
    if (command.startsWith('npm install ')) return install(command.split(' ').slice(2));
    const env = { PATH: process.env.PATH, HOME: folder, npm_config_update_notifier: 'false' };
    // A process group of its own gets ^C as a terminal's foreground job does.
    const options = { cwd: folder, env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] };
    const child = spawn('nsenter', [`--net=${network.path}`, 'bash', '-c', command], options);
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => (this.#output += text));
    }
    this.#child = child;
    this.#command = command;
    this.#output = this.#expected = '';
    this.#isRunning = true;
    this.#ended = once(child, 'close').finally(() => (this.#isRunning = false));
  }

  async shows(line) {
    this.#expected += `${line}\n`;
    const expected = words(this.#expected);
    await until(() => words(this.#output).length >= expected.length || !this.#isRunning);
    if (!words(this.#output).startsWith(expected)) await this.stop().then(() => this.finish());
  }

  interrupt() {
    this.#mayFail = true;
    process.kill(-this.#child.pid, 'SIGINT');
  }

  /** Waits for the command to end, and checks that it printed what the page shows and no more. */
  async finish() {
    if (this.#ended === undefined) return;
    const [status, signal] = await this.#ended;
    const command = this.#command;
    expect([command, words(this.#output)]).toEqual([command, words(this.#expected)]);
    expect([command, this.#mayFail && signal === 'SIGINT' ? 0 : status]).toEqual([command, 0]);
    this.#ended = undefined;
    this.#mayFail = false;
  }

  async stop() {
    if (this.#isRunning) process.kill(-this.#child.pid, 'SIGKILL');
    await this.#ended;
  }
}

async function follow(page) {
  for (const { language, text } of blocksOf(page)) {
    if (language === 'ts') {
      await terminals.second.finish();
      fs.writeFileSync(path.join(folder, /^\/\/ (\S+)\n/.exec(text)[1]), text);
    } else if (language === 'console') {
      let terminal = terminals.first;
      for (const line of text.trimEnd().split(/(?<!\\)\n/)) {
        if (line.startsWith('# ')) terminal = terminals[/^# (\w+) terminal$/.exec(line)[1]];
        else if (line.startsWith('$ ')) await terminal.type(line.slice(2));
        else if (line !== '^C') await terminal.shows(line);
        else terminal.interrupt();
      }
    }
  }
  await terminals.second.finish();
}

beforeAll(async () => {
  tools = await installTools(path.join(__dirname, 'tools'), { withOptional: true });
}, 300_000);

describe('a reader', () => {
  beforeEach(async () => {
    folder = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
    terminals = { first: new Terminal(), second: new Terminal() };
    const hold = 'ip link set lo up && echo "pid $$." && exec cat';
    network = startProgram(['unshare', '--net', 'sh', '-c', hold]);
    network.path = `/proc/${(await network.waitFor(/pid (\d+)\./))[1]}/ns/net`;
  });

  afterEach(async () => {
    await Promise.all([terminals.first.stop(), terminals.second.stop(), network.stop()]);
    fs.rmSync(folder, { recursive: true, force: true });
  });

  test('of the README gets a server that answers', async () => {
    await follow('README.md');
    terminals.first.interrupt();
    await terminals.first.finish();
  });

  test('of the tutorial sees the output that each step shows', async () => {
    await follow('docs/tutorial.md');
    await terminals.first.finish();
  });

  test('whose chain does not compile sees the message that the list of mistakes quotes', async () => {
    const blocks = blocksOf('docs/mistakes.md');
    const at = blocks.findIndex(({ text }) => text.includes('is not assignable'));
    const [mistake, message, fix] = blocks.slice(at - 1, at + 2).map(({ text }) => text);
    const start = `import { type Channel, LineBasedFrameDecoder, StringDecoder } from 'millrace';
      declare const channel: Channel;`;
    fs.writeFileSync(path.join(folder, 'chain.mts'), start + mistake + fix);
    install(['millrace', 'typescript', '@types/node']);
    const tsc = 'node_modules/.bin/tsc --noEmit --skipLibCheck --module nodenext --types node';
    const { stdout } = await attempt([...tsc.split(' '), 'chain.mts'], { cwd: folder });
    expect(words(stdout)).toContain(words(message));
    expect(stdout.match(/error TS/g)).toHaveLength(1);
  });
});
