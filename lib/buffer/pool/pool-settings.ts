import {
  anything,
  checkOption,
  checkOptions,
  describe,
  environmentValue,
  integer,
  InvalidOptionError,
  powerOfTwo,
  type Rule,
} from '../../common';
import { memoryLimit } from './memory-limit';

/** Options for `new PooledByteBufAllocator()`. The defaults suit most programs. */
export interface PooledAllocatorOptions {
  /**
   * The unit, in bytes, that chunks are divided into: a power of two from 4096. 8192 by default.
   */
  readonly pageSize?: number;
  /**
   * Sets the size of a chunk to `pageSize * 2 ** maxOrder` bytes, 1 GiB at most. From 0 to 14. The
   * default is 9, or lower if one chunk would not fit in the given `maxMemory`.
   */
  readonly maxOrder?: number;
  /** Every buffer starts at a multiple of this power of two, up to `pageSize`. 16 by default. */
  readonly alignment?: number;
  /**
   * The most bytes that the pool may reserve. Beyond it, allocating throws an `OutOfMemoryError`.
   * By default, half the memory of the container or machine.
   */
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
  const maxMemory =
    options.maxMemory === undefined
      ? Math.max(chunkSize, Math.floor(memoryLimit() / 2))
      : get('maxMemory', limit, integer(chunkSize, Number.MAX_SAFE_INTEGER));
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

/** A size may have a unit, which is always binary: 512m, 512MB, 512Mi and 0.5 GiB are the same. */
function parseSize(variable: string): number | undefined {
  const text = environmentValue(variable);
  if (text === undefined) return undefined;
  // "1.024k" has a decimal point to some and a thousands separator to others, so it is refused.
  const match = /^(\d+|\d+\.\d{1,2}(?=\s*[kmgt]))\s*(?:([kmgt])i?)?b?$/i.exec(text);
  if (match === null) {
    throw new InvalidOptionError(
      variable,
      `${OWNER}: ${variable} must be a size such as 8192, 64k or 1.5GiB, but is ${describe(text)}`,
    );
  }
  const power = match[2] ? 'kmgt'.indexOf(match[2].toLowerCase()) + 1 : 0;
  return Math.floor(Number(match[1]) * 1024 ** power);
}

/** Text that is not a size is returned unchanged, and the option check then rejects it. */
function parseCount(variable: string): unknown {
  const text = environmentValue(variable);
  return text !== undefined && /^\d+$/.test(text) ? Number(text) : text;
}

export function settingsFromEnvironment(): PoolSettings {
  const entries = Object.entries(VARIABLES).map(([name, variable]) => [
    name,
    name === 'maxOrder' ? parseCount(variable) : parseSize(variable),
  ]);
  return resolve(Object.fromEntries(entries) as PooledAllocatorOptions, (name) => VARIABLES[name]);
}
