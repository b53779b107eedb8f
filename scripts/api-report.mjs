// Compares the public API with its report in api/, so that no export changes unnoticed.
// usage: node scripts/api-report.mjs [--update]
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const root = fileURLToPath(new URL('..', import.meta.url));
const packageJsonFullPath = join(root, 'package.json');
/** @type {{ exports: Record<string, { require?: { types: string } }> }} */
const { exports } = JSON.parse(readFileSync(packageJsonFullPath, 'utf8'));

for (const [subpath, { require: entry }] of Object.entries(exports)) {
  if (entry === undefined) continue;
  const name = join('millrace', subpath).replace('/', '-');
  const config = ExtractorConfig.prepare({
    packageJsonFullPath,
    configObjectFullPath: undefined,
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: join(root, entry.types),
      newlineKind: 'lf',
      compiler: { tsconfigFilePath: join(root, 'tsconfig.json') },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: join(root, 'api'),
        reportTempFolder: join(root, 'out/api'),
        // Users reach the members of a base class even if it has no name for them.
        includeForgottenExports: true,
      },
    },
  });
  const localBuild = process.argv.includes('--update');
  const { succeeded } = Extractor.invoke(config, { localBuild, printApiReportDiff: !localBuild });
  if (succeeded) continue;
  console.error(`The API of ${name} has changed. If that is meant, run: npm run api -- --update`);
  process.exitCode = 1;
}
