import { inspect } from 'node:util';
import { InvalidArgumentError } from '../common';
import { checkFieldLines, checkFieldName, checkFieldValue, forEachField } from './syntax';

/** A header's value. An array gives one line for each element, as `Set-Cookie` needs. */
export type HttpHeaderValue = string | number | readonly string[];

/**
 * Headers as an object, or as pairs such as those of `HttpHeaders`, `Headers` or a `Map`. A value
 * that is `undefined` is left out.
 */
export type HttpHeadersInit =
  | Readonly<Record<string, HttpHeaderValue | undefined>>
  | Iterable<readonly [name: string, value: HttpHeaderValue | undefined]>;

/** @internal */
export interface Field {
  /** The name in lower case. */
  readonly key: string;
  readonly name: string;
  readonly value: string;
}

/**
 * The headers or trailers of a message, in their order. Names match in any case. Values are Latin-1,
 * as in `node:http`. A name or a value that could split a message throws.
 */
export class HttpHeaders implements Iterable<[name: string, value: string]> {
  /** What a response has made of these headers. Each change clears it. @internal */
  declare encoded: unknown;
  #fields: Field[] = [];
  /** Lines that have been checked and not yet split, since many requests never read a header. */
  #text: string | undefined = undefined;
  #start = 0;

  /** Copies the headers of `init`. */
  constructor(init?: HttpHeadersInit) {
    this.encoded = undefined;
    if (init === undefined) return;
    if (typeof init !== 'object' || init === null) {
      throw new InvalidArgumentError('headers', 'an object, or pairs of a name and a value', init);
    }
    if (init instanceof HttpHeaders) this.#fields = [...init.fields];
    else if (Symbol.iterator in init) for (const pair of init) this.#appendPair(pair);
    else for (const name of Object.keys(init)) this.#appendIfGiven(name, init[name]);
  }

  /** For field lines that have been checked, from `start` to an empty line. @internal */
  static ofLines(text: string, start: number): HttpHeaders {
    const headers = new HttpHeaders();
    headers.#text = text;
    headers.#start = start;
    return headers;
  }

  /** @internal */
  get fields(): readonly Field[] {
    return this.#list;
  }

  get #list(): Field[] {
    const text = this.#text;
    if (text !== undefined) {
      this.#text = undefined;
      forEachField(text, this.#start, (name, value) => this.#fields.push(fieldOf(name, value)));
    }
    return this.#fields;
  }

  /**
   * The value of a header, or `undefined` if there is none. Several lines of one name are joined with
   * `', '`, and those of `Cookie` with `'; '`.
   */
  get(name: string): string | undefined {
    const wanted = keyOf(name);
    let joined: string | undefined;
    for (const { key, value } of this.#list) {
      if (key !== wanted) continue;
      joined = joined === undefined ? value : joined + (key === 'cookie' ? '; ' : ', ') + value;
    }
    return joined;
  }

  /** The value of each line that has this name. */
  getAll(name: string): string[] {
    const wanted = keyOf(name);
    return this.#list.filter(({ key }) => key === wanted).map(({ value }) => value);
  }

  /** Whether there is a header of this name. */
  has(name: string): boolean {
    const wanted = keyOf(name);
    return this.#list.some(({ key }) => key === wanted);
  }

  /** Adds a header, and keeps those that have the same name. */
  append(name: string, value: HttpHeaderValue): this {
    const list = this.#list;
    for (const field of checkedFields(name, value)) list.push(field);
    this.encoded = undefined;
    return this;
  }

  /** Adds a header in the place of all that have the same name. */
  set(name: string, value: HttpHeaderValue): this {
    const fields = checkedFields(name, value);
    this.delete(name).#fields.push(...fields);
    return this;
  }

  /** Removes all headers of this name. */
  delete(name: string): this {
    const wanted = keyOf(name);
    this.#fields = this.#list.filter(({ key }) => key !== wanted);
    this.encoded = undefined;
    return this;
  }

  /** Each line as a name in lower case and a value. */
  *[Symbol.iterator](): IterableIterator<[name: string, value: string]> {
    for (const { key, value } of this.#list) yield [key, value];
  }

  /** An object with what `get` gives for each name. */
  toJSON(): Record<string, string> {
    return Object.fromEntries(this.#list.map(({ key }) => [key, this.get(key)!]));
  }

  /** Shows the headers. */
  [inspect.custom](): string {
    return `HttpHeaders ${inspect(this.toJSON())}`;
  }

  #appendPair(pair: readonly [string, HttpHeaderValue | undefined]): void {
    // A flat list of names and values would otherwise be taken apart letter by letter.
    if (!Array.isArray(pair) || pair.length !== 2) {
      throw new InvalidArgumentError('Each header', 'a pair of a name and a value', pair);
    }
    this.#appendIfGiven(pair[0], pair[1]);
  }

  #appendIfGiven(name: string, value: HttpHeaderValue | undefined): void {
    if (value !== undefined) this.append(name, value);
  }
}

const fieldOf = (name: string, value: string): Field => ({ key: name.toLowerCase(), name, value });

function keyOf(name: string): string {
  if (typeof name === 'string') return name.toLowerCase();
  throw new InvalidArgumentError('The name of a header', 'a string', name);
}

function checkedFields(name: string, value: HttpHeaderValue): Field[] {
  checkFieldName(name);
  if (!Array.isArray(value)) return [fieldOf(name, checkFieldValue(name, value))];
  return value.map((each) => fieldOf(name, checkFieldValue(name, each)));
}

/**
 * Parses the field lines of Latin-1 `text`, from `start` up to and including an empty line. Throws an
 * `HttpError` that names the fault. @internal
 */
export function parseFields(text: string, start = 0): HttpHeaders {
  checkFieldLines(text, start);
  return HttpHeaders.ofLines(text, start);
}

/** One line for each header, to be written as Latin-1. The empty line is not included. @internal */
export function formatFields(headers: HttpHeaders): string {
  return headers.fields.map(({ name, value }) => `${name}: ${value}\r\n`).join('');
}
