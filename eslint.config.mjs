import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** What each folder of lib/ may import from, besides itself. */
const layers = {
  common: [],
  buffer: ['common', 'addon'],
  channel: ['common', 'buffer'],
  transport: ['common', 'addon', 'buffer', 'channel', 'service'],
  codec: ['common', 'addon', 'buffer', 'channel'],
  handler: ['common', 'addon', 'buffer', 'channel'],
  pool: ['common', 'buffer', 'channel'],
  service: ['common', 'buffer', 'channel'],
  topic: ['common', 'addon', 'buffer', 'channel', 'service'],
  server: ['common', 'buffer', 'channel', 'transport', 'service', 'topic'],
  node: ['common', 'buffer', 'channel', 'transport', 'codec', 'handler'],
};

/** Imports that leave a folder for one of its files, past `index.ts` and `internal.ts`. */
const deepImports = (folders, start = '\\.\\./') => ({
  regex: `^(${start})+(${folders.join('|')})/(?!internal$)`,
  message: 'Import another folder through its index.ts, or through its internal.ts.',
});

const refusing = (regex, message) => ({ regex: `^(\\.\\.?/)+(${regex})(/|$)`, message });

function importsOf(layer, files, ...more) {
  const allowed = layers[layer];
  const others = Object.keys(layers).filter((other) => other !== layer);
  const banned = [...others, 'addon', 'index'].filter((other) => !allowed.includes(other));
  const message = `lib/${layer} may import only from: ${allowed.join(', ') || 'itself'}.`;
  const patterns = [
    { regex: `^(\\.\\./)+(${banned.join('|')})(/|$)`, message },
    deepImports(others),
    ...more,
  ];
  return { files, rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

const likeUsers = refusing(
  'channel/internal',
  "Use only what users' handlers can use of a channel.",
);
const toBackEnd = refusing(
  'backend/(epoll|portable)',
  'Use the back end through backend/current.ts.',
);

const oneWayImports = [
  ...Object.keys(layers).map((layer) => importsOf(layer, [`lib/${layer}/**`])),
  importsOf(
    'transport',
    ['lib/transport/**'],
    deepImports(['address', 'epoll', 'portable'], '\\.\\.?/'),
  ),
  importsOf(
    'transport',
    ['lib/transport/{address,bootstrap,datagram,session,sharing,stream}/**'],
    deepImports(['address']),
    toBackEnd,
  ),
  importsOf(
    'transport',
    ['lib/transport/backend/{epoll,portable}/**'],
    deepImports(['address', 'epoll', 'portable']),
    refusing('stream|datagram|session', 'A back end only moves bytes, and knows no policy.'),
  ),
  importsOf('handler', ['lib/handler/tls/**'], likeUsers),
  importsOf('codec', ['lib/codec/compression/**'], likeUsers),
  importsOf('service', ['lib/service/**'], likeUsers),
  // Like the channels in lib/transport, an EmbeddedChannel gives its users chains.
  importsOf('transport', ['lib/channel/embedded/**']),
];

/** A protocol uses the core as a user's program does: through `millrace`, and with no hidden member. */
const protocols = { http: ['common'], websocket: ['common', 'addon', 'http'] };

/** Its option matches the files whose `@internal` members are refused. */
const noInternalMembers = {
  meta: { schema: [{ type: 'string' }] },
  create: (context) => ({
    'MemberExpression > .property, ObjectPattern > Property > .key'(node) {
      const { getSymbolAtLocation, getTypeAtLocation } = context.sourceCode.parserServices;
      const owner = node.parent.type === 'Property' ? node.parent.parent : undefined;
      const symbol = owner
        ? getTypeAtLocation(owner).getProperty(node.name)
        : getSymbolAtLocation(node);
      const isHidden = symbol?.declarations?.some(
        (declaration) =>
          new RegExp(context.options[0]).test(declaration.getSourceFile().fileName) &&
          declaration
            .getFullText()
            .slice(0, declaration.getLeadingTriviaWidth())
            .includes('@internal'),
      );
      // That method only words a process warning, which any handler can emit.
      if (isHidden && node.name !== 'warnOfFailure') {
        context.report({ node, message: likeUsers.message });
      }
    },
  }),
};

const publicApiOnly = [
  { plugins: { millrace: { rules: { 'no-internal-members': noInternalMembers } } } },
  {
    files: ['lib/handler/{relay,tls}/**', 'lib/codec/compression/**', 'lib/service/**'],
    rules: { 'millrace/no-internal-members': ['error', '/lib/channel/'] },
  },
  ...Object.entries(protocols).map(([protocol, allowed]) => {
    const banned = [...Object.keys(layers), 'addon', ...Object.keys(protocols)].filter(
      (other) => other !== protocol && !allowed.includes(other),
    );
    const message = `lib/${protocol} may import only lib/index.ts and: ${allowed.join(', ')}.`;
    const patterns = [refusing(banned.join('|'), message), deepImports(allowed)];
    return {
      files: [`lib/${protocol}/**`],
      rules: {
        'no-restricted-imports': ['error', { patterns }],
        'millrace/no-internal-members': ['error', '/lib/(?!http/|websocket/)'],
      },
    };
  }),
];

/** common/timers.ts is the one source of time. */
const oneClock = {
  files: ['lib/**'],
  ignores: ['lib/common/*timers.ts'],
  rules: {
    'no-restricted-globals': ['error', 'setTimeout', 'setInterval', 'setImmediate', 'performance'],
    'no-restricted-properties': ['error', { object: 'process', property: 'nextTick' }],
  },
};

export default defineConfig(
  { ignores: ['build', 'dist', 'out', 'test/service/types'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['**/*.ts', '**/*.mts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: {
        project: ['tsconfig.json', 'tsconfig.programs.json'],
        tsconfigRootDir: import.meta.dirname,
      },
    },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      // A ChannelFuture is safe to ignore: its failure goes to exceptionCaught.
      '@typescript-eslint/no-floating-promises': [
        'error',
        { allowForKnownSafePromises: ['ChannelFuture', 'ChannelPromise'] },
      ],
    },
  },
  oneWayImports,
  publicApiOnly,
  oneClock,
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
);
