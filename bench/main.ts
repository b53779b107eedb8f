// usage: npm run bench -- NAME [options]
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

/** What each folder's `index.ts` exports. */
interface Benchmark {
  run(args: string[]): Promise<void> | void;
}

async function main([name, ...args]: string[]): Promise<void> {
  const names = readdirSync(__dirname).filter((dir) =>
    existsSync(join(__dirname, dir, 'index.js')),
  );
  if (!names.includes(name)) {
    console.error(`usage: npm run bench -- ${names.join('|')} [options]`);
    process.exit(2);
  }
  await ((await import(`./${name}/index.js`)) as Benchmark).run(args);
}

main(process.argv.slice(2)).catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
