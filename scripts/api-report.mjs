// Compares the public API with its report in api/, so that no export changes unnoticed.
// usage: node scripts/api-report.mjs [--update]
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import ts from 'typescript';
import { fail, root } from './commands.mjs';

process.chdir(root);
const FRESH = 'out/api';

/**
 * @param {string} file
 * @returns {ts.SourceFile}
 */
function parse(file) {
  return ts.createSourceFile(file, readFileSync(file, 'utf8'), ts.ScriptTarget.Latest);
}

/**
 * @param {string} name
 * @param {string} declarations
 * @returns {void}
 */
function extract(name, declarations) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: join(root, 'package.json'),
    configObjectFullPath: undefined,
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: join(root, declarations),
      newlineKind: 'lf',
      compiler: { tsconfigFilePath: join(root, 'tsconfig.json') },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: join(root, FRESH),
        reportTempFolder: join(root, FRESH, 'temp'),
        // Users reach the members of a base class even if it has no name for them.
        includeForgottenExports: true,
      },
    },
  });
  const { succeeded } = Extractor.invoke(config, {
    localBuild: true,
    messageCallback(message) {
      if (message.messageId.startsWith('console-')) message.handled = true;
    },
  });
  if (!succeeded) fail(`The declarations of ${name} have errors.`);
}

/**
 * API Extractor sees nothing behind `export =`, so such an entry's declarations are its report.
 * @param {string} name
 * @param {string[]} files
 * @returns {void}
 */
function transcribe(name, files) {
  const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });
  const sections = files.map((file) => {
    const text = printer.printFile(parse(file));
    for (const { fileName } of ts.preProcessFile(text).importedFiles) {
      const imported = `./${join(file, '..', fileName.replace(/(\.js)?$/, '.d.ts'))}`;
      if (fileName.startsWith('.') && !files.includes(imported)) {
        fail(`${file} imports ${fileName}, which the report of ${name} would not cover.`);
      }
    }
    return `\n### ${file}\n\n\`\`\`ts\n${text}\`\`\`\n`;
  });
  writeFileSync(
    `${FRESH}/${name}.api.md`,
    `## API Report File for "${name}"\n${sections.join('')}`,
  );
}

/** @type {{ exports: Record<string, Partial<Record<'require' | 'import', { types: string }>>> }} */
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
mkdirSync(FRESH, { recursive: true });

for (const [subpath, entry] of Object.entries(exports)) {
  if (!entry.require || !entry.import) continue;
  const name = join('millrace', subpath).replace('/', '-');
  const { types } = entry.require;
  if (parse(types).statements.some(ts.isExportAssignment)) {
    transcribe(name, [types, entry.import.types]);
  } else {
    extract(name, types);
  }

  const [kept, fresh] = ['api', FRESH].map((folder) => `${folder}/${name}.api.md`);
  const untyped = /^(?!\s*\/\/).*\bany\b.*/m.exec(readFileSync(fresh, 'utf8'));
  if (untyped) fail(`The API of ${name} must not use "any": ${untyped[0].trim()}`);
  if (process.argv.includes('--update')) copyFileSync(fresh, kept);
  if (spawnSync('diff', ['-u', kept, fresh], { stdio: 'inherit' }).status === 0) continue;
  console.error(`The API of ${name} has changed. If that is meant, run: npm run api -- --update`);
  process.exitCode = 1;
}
