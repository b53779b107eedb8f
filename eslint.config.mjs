import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** What each folder of lib/ may import from, besides itself. */
const layers = {
  common: [],
  buffer: ['common', 'addon'],
  channel: ['common', 'buffer'],
  transport: ['common', 'addon', 'buffer', 'channel'],
  codec: ['common', 'addon', 'buffer', 'channel'],
  handler: ['common', 'buffer', 'channel'],
  pool: ['common', 'buffer', 'channel'],
  server: ['common', 'buffer', 'channel', 'transport'],
  node: ['common', 'buffer', 'channel', 'transport', 'codec'],
};

const throughIndex = {
  regex: '^(\\.\\./)+(buffer|channel)$',
  allowTypeImports: true,
  message: 'Import a value from its own file. An index compiles to getters that V8 cannot inline.',
};

const oneWayImports = Object.entries(layers).map(([layer, allowed]) => {
  const banned = [...Object.keys(layers), 'addon', 'index'].filter(
    (other) => other !== layer && !allowed.includes(other),
  );
  const pattern = {
    regex: `^(\\.\\./)+(${banned.join('|')})(/|$)`,
    message: `lib/${layer} may import only from: ${allowed.join(', ') || 'itself'}.`,
  };
  return {
    files: [`lib/${layer}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns: [pattern, throughIndex] }] },
  };
});

export default defineConfig(
  { ignores: ['build', 'dist', 'out'] },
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
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
);
