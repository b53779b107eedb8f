// Compiles against the built declarations, as a user's project does.
const { readFileSync } = require('node:fs');
const { join } = require('node:path');
const { inChild, root } = require('../support/helpers');

const CHAINS = join(__dirname, 'types/chains.ts');
/** The RPC example as it was released, on plain handlers and the codec bases. */
const RELEASED = ['client', 'service'].map((name) => join(__dirname, `types/release/${name}.ts`));
const CONSUMER = join(root, 'test/interop/package/consumer/typed.ts');

function compile(_, files) {
  const ts = require('typescript');
  const { options } = ts.convertCompilerOptionsFromJson(
    {
      strict: true,
      noEmit: true,
      skipLibCheck: true,
      target: 'ES2022',
      lib: ['ES2023', 'ESNext.Disposable'],
      module: 'Node16',
      types: ['node'],
    },
    '.',
  );
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => ts.sys.readFile(file.replace(/typed\.ts$/, 'typed.txt'));
  return ts
    .getPreEmitDiagnostics(ts.createProgram(files, options, host))
    .map(({ file, start, messageText }) => ({
      file: file?.fileName,
      line: file?.getLineAndCharacterOfPosition(start).line,
      text: ts.flattenDiagnosticMessageText(messageText, ' '),
    }));
}

const mistakes = readFileSync(CHAINS, 'utf8')
  .split('\n')
  .map((source, line) => [...source.trim().split(' // error: '), line])
  .filter(({ length }) => length === 3);

let errors;
beforeAll(async () => {
  errors = await inChild(compile, { argument: [CHAINS, ...RELEASED, CONSUMER] });
});

test('right chains compile, and so do programs that were written for the release', () => {
  const isMeant = (error) =>
    error.file === CHAINS && mistakes.some(([, , line]) => line === error.line);
  expect(errors.filter((error) => !isMeant(error))).toEqual([]);
});

test.each(mistakes)('%s does not compile, and the error says: %s', (_, words, line) => {
  const found = errors.filter((error) => error.file === CHAINS && error.line === line);
  expect(found.map(({ text }) => text).join('\n')).toContain(words);
});
