import { totalmem } from 'node:os';
import { InvalidOptionError } from '../common/errors';
import {
  anything,
  checkOption,
  checkOptions,
  environmentValue,
  integer,
  powerOfTwo,
  type Rule,
} from '../common/options';

export interface PooledAllocatorOptions {
  /** A power of two from 4096. 8192 by default. */
  readonly pageSize?: number;
  /**
   * A chunk is `pageSize * 2 ** maxOrder` bytes, 1 GiB at most. From 0 to 14; by default 9, or as
   * much less as lets one chunk fit in a given `maxMemory`.
   */
  readonly maxOrder?: number;
  /** Every buffer starts at a multiple of this power of two, up to `pageSize`. 16 by default. */
  readonly alignment?: number;
  /** The most that may be reserved. By default half the memory of the container or machine. */
  readonly maxMemory?: number;
}

export type PoolSettings = Required<PooledAllocatorOptions>;
type Setting = keyof PoolSettings;

const OWNER = 'PooledByteBufAllocator';
const MAX_CHUNK_SIZE = 2 ** 30;
const DEFAULT_ORDER = 9;

const VARIABLES: Record<Setting, string> = {
  pageSize: 'MILLRACE_PAGE_SIZE',
  maxOrder: 'MILLRACE_MAX_ORDER',
  alignment: 'MILLRACE_ALIGNMENT',
  maxMemory: 'MILLRACE_MAX_MEMORY',
};

function defaultMaxMemory(): number {
  // With no limit Node reports undefined, 0 or about 2 ** 64, depending on its version.
  return Math.floor(Math.min(process.constrainedMemory() || Infinity, totalmem()) / 2);
}

/** `label` gives the name under which the user set a setting. */
function resolve(options: PooledAllocatorOptions, label: (name: Setting) => string): PoolSettings {
  const get = (name: Setting, fallback: number, rule: Rule): number => {
    const value = options[name];
    if (value !== undefined) checkOption(OWNER, label(name), value, rule);
    return value ?? fallback;
  };
  const pageSize = get('pageSize', 8192, powerOfTwo(4096, MAX_CHUNK_SIZE));
  const alignment = get('alignment', 16, powerOfTwo(1, pageSize));
  const limit = get('maxMemory', Infinity, integer(pageSize, Number.MAX_SAFE_INTEGER));
  const fitting = Math.min(DEFAULT_ORDER, Math.floor(Math.log2(limit / pageSize)));
  const maxOrder = get('maxOrder', fitting, integer(0, 14));

  const chunkSize = pageSize * 2 ** maxOrder;
  if (chunkSize > MAX_CHUNK_SIZE) {
    throw new InvalidOptionError(
      label(options.maxOrder === undefined ? 'pageSize' : 'maxOrder'),
      `${OWNER}: ${label('pageSize')} ${pageSize} with ${label('maxOrder')} ${maxOrder} makes ` +
        `chunks of ${chunkSize} bytes, above the limit of ${MAX_CHUNK_SIZE}. With this page size ` +
        `${label('maxOrder')} must be from 0 to ${Math.log2(MAX_CHUNK_SIZE / pageSize)}; with this ` +
        `order ${label('pageSize')} must be from 4096 to ${MAX_CHUNK_SIZE / 2 ** maxOrder}`,
    );
  }
  const maxMemory = get(
    'maxMemory',
    Math.max(chunkSize, defaultMaxMemory()),
    integer(chunkSize, Number.MAX_SAFE_INTEGER),
  );
  return { pageSize, maxOrder, alignment, maxMemory };
}

export function settingsFromOptions(options: PooledAllocatorOptions): PoolSettings {
  const rules = {
    pageSize: anything,
    maxOrder: anything,
    alignment: anything,
    maxMemory: anything,
  };
  return resolve(checkOptions(OWNER, options, rules), (name) => name);
}

/** Sizes may end in K, M or G, or KiB, MiB or GiB. Other text is left for the check to refuse. */
function parseSize(value: string | undefined): unknown {
  const match = /^(\d+)\s*(?:([kmg])(?:ib?)?)?$/i.exec(value ?? '');
  if (!match) return value;
  return Number(match[1]) * 1024 ** (match[2] ? 'kmg'.indexOf(match[2].toLowerCase()) + 1 : 0);
}

export function settingsFromEnvironment(): PoolSettings {
  const entries = Object.entries(VARIABLES).map(([name, variable]) => [
    name,
    parseSize(environmentValue(variable)),
  ]);
  return resolve(Object.fromEntries(entries) as PooledAllocatorOptions, (name) => VARIABLES[name]);
}
