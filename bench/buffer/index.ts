// usage: npm run bench -- buffer [--no-netty]
import { parseArgs } from 'node:util';
import { ResourceLeakDetector } from 'millrace';
import { printMachine } from '../support/report';
import { measureAccess, useEveryKind } from './access';
import { measureAllocation } from './allocation';
import { measureFootprint } from './footprint';

export function run(args: string[]): void {
  const { values } = parseArgs({ args, options: { 'no-netty': { type: 'boolean' } } });
  printMachine();
  console.log(`Leak detection: ${ResourceLeakDetector.level}. Every kind of buffer has been used.`);
  useEveryKind();
  measureAllocation(!values['no-netty']);
  measureAccess();
  measureFootprint();
}
