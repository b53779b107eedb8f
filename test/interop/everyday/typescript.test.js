// A server written in TypeScript, under the tools that run, test and bundle such source.
const { nodeVersion } = require('../../support/node-versions');
const { attempt, run } = require('../../support/tools');
const { useProject } = require('./support');

const project = useProject();

// An enum and an import without its extension are more than Node's own stripping can take.
const SOURCES = {
  'state.ts': `export enum Word { Hello = 'hello' }
    export const state = { connections: 0 };`,
  'service.ts': `import { isMainThread } from 'node:worker_threads';
    import type { SocketChannel } from 'millrace';
    import { state, Word } from './state';
    let word: Word;
    export function setup(): void { word = Word.Hello; }
    export default function (channel: SocketChannel): void {
      state.connections++;
      const text = word + (isMainThread ? ' from main' : ' from a worker');
      channel.pipeline.addLast({
        channelActive: (ctx) => void ctx.writeAndFlush(text).addListener(() => void ctx.close()),
      });
    }`,
  'ask.ts': `import { connect } from 'node:net';
    import { text } from 'node:stream/consumers';
    import { bindTcp, type TcpServerOptions } from 'millrace';
    export async function ask(options: TcpServerOptions): Promise<string> {
      const server = await bindTcp({ host: '127.0.0.1', ...options });
      return text(connect(server.address.port, '127.0.0.1')).finally(() => server.close());
    }`,
  'main.ts': `import { ask } from './ask';
    import { state } from './state';
    (async () => {
      const initializer = process.env.SERVICE ?? 'service.ts';
      console.log(await ask({ initializer }), state.connections);
      console.log(await ask({ initializer, threads: 2 }));
    })();`,
  'service.test.ts': `import { expect, test } from 'vitest';
    import { ask } from './ask';
    import initializer, { setup } from './service';
    test('a function', async () => {
      setup();
      expect(await ask({ initializer })).toBe('hello from main');
    });
    test('a module', async () => {
      const answer = ask({ initializer: 'service.ts', threads: 2 });
      if (process.env.NODE_OPTIONS) expect(await answer).toBe('hello from a worker');
      else await expect(answer).rejects.toThrow('node --import tsx');
    }, 60_000);`,
};
// The count shows that the module and the program share their imports.
const SERVED = 'hello from main 1\nhello from a worker\n';

beforeAll(() => {
  for (const type of ['commonjs', 'module']) {
    project.write(`${type}/package.json`, JSON.stringify({ type }));
    project.write(`${type}/tsconfig.json`, '{ "compilerOptions": { "module": "node16" } }');
    for (const [name, text] of Object.entries(SOURCES)) project.write(`${type}/${name}`, text);
  }
  project.write('commonjs/start.js', "require('tsx/cjs'); require('./main.ts');");
});

describe.each([20, 26])('on Node %d, a .ts initializer loads', (major) => {
  test.each([
    ['../node_modules/.bin/tsx main.ts', 'commonjs'],
    ['../node_modules/.bin/tsx main.ts', 'module'],
    ['--import tsx main.ts', 'commonjs'],
    ['--import=tsx main.ts', 'module'],
    ['--import tsx/esm main.ts', 'module'],
    ['-r tsx/cjs main.ts', 'commonjs'],
    ['start.js', 'commonjs'],
    ['../node_modules/.bin/ts-node -T main.ts', 'commonjs'],
  ])('under "node %s" in a %s package', async (command, type) => {
    const node = await nodeVersion(major);
    expect(await run([node, ...command.split(' ')], { cwd: project.path(type) })).toBe(SERVED);
  });
});

test.each(['', '--import tsx'])('vitest runs a server with NODE_OPTIONS=%j', async (options) => {
  const vitest = [await nodeVersion(24), project.path('node_modules/vitest/vitest.mjs'), 'run'];
  const env = { NO_COLOR: '1', NODE_OPTIONS: options };
  const { stdout, stderr } = await attempt(vitest, { cwd: project.path('module'), env });
  expect(stdout + stderr).toMatch(/Tests +2 passed \(2\)/);
});

test.each([
  ['cjs', 'commonjs'],
  ['esm', 'module'],
])('what esbuild bundles as %s, with the package external, serves', async (format, type) => {
  const cwd = project.path(type);
  const flags = ['--bundle', '--platform=node', '--external:millrace'];
  const esbuild = [project.path('node_modules/.bin/esbuild'), ...flags, `--format=${format}`];
  await run([...esbuild, '--outdir=out', 'main.ts', 'service.ts'], { cwd });
  const env = { SERVICE: 'out/service.js' };
  // Each bundle has its own copy of the count.
  expect(await run([process.execPath, 'out/main.js'], { cwd, env })).toBe(SERVED.replace('1', '0'));
});
