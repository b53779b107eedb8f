const { TYPES } = require('./operations');

const REFUSED = Symbol('refused');

function need(condition) {
  if (!condition) throw REFUSED;
}

/** What a buffer should do, on a plain array. */
class Model {
  reader = 0;
  writer = 0;
  readerMark = 0;
  writerMark = 0;

  constructor({ capacity, maxCapacity, order }, isComposite) {
    Object.assign(this, { maxCapacity, order, isComposite });
    this.bytes = new Array(capacity).fill(0);
  }

  /** Returns the outcome, in the form that `runRandomly` gives it. */
  apply([method, ...args]) {
    let result;
    try {
      result = method in this ? this[method](...args) : this.primitive(method, args);
    } catch (error) {
      if (error !== REFUSED) throw error;
      result = 'refused';
    }
    if (Array.isArray(result)) result = `[${Buffer.from(result).toString('hex')}]`;
    const all = Buffer.from(this.bytes).toString('hex');
    return `${result ?? 'ok'} ${this.reader} ${this.writer} ${all}.`;
  }

  primitive(method, args) {
    const [, verb, unsigned, type, little] = /^([a-z]+)(Unsigned)?(\w+?)(LE)?$/.exec(method);
    const { width } = TYPES[type];
    const inOrder = (bytes) => (little || this.order === 'LE' ? bytes : bytes.reverse());
    if (verb === 'get' || verb === 'read') {
      const bytes = inOrder(verb === 'get' ? this.slice(args[0], width) : this.readSlice(width));
      const value = bytes.reduce((sum, byte, i) => sum + (BigInt(byte) << BigInt(8 * i)), 0n);
      return unsigned ? value : BigInt.asIntN(8 * width, value);
    }
    const byteAt = (_, i) => Number((BigInt(args.at(-1)) >> BigInt(8 * i)) & 255n);
    const bytes = inOrder(Array.from({ length: width }, byteAt));
    return verb === 'set' ? this.setBytes(args[0], bytes) : this.writeBytes(bytes);
  }

  setIndex(reader, writer) {
    need(reader >= 0 && reader <= writer && writer <= this.bytes.length);
    Object.assign(this, { reader, writer });
  }

  clear = () => this.setIndex(0, 0);
  markReaderIndex = () => void (this.readerMark = this.reader);
  markWriterIndex = () => void (this.writerMark = this.writer);
  resetReaderIndex = () => this.setIndex(this.readerMark, this.writer);
  resetWriterIndex = () => this.setIndex(this.reader, this.writerMark);
  skipBytes = (length) => void this.readSlice(length);
  readBytes = (length) => this.readSlice(length);
  copy = (index, length) => this.slice(index, length);

  slice(index, length) {
    need(index >= 0 && length >= 0 && index + length <= this.bytes.length);
    return this.bytes.slice(index, index + length);
  }

  readSlice(length) {
    need(length >= 0 && length <= this.writer - this.reader);
    return this.slice((this.reader += length) - length, length);
  }

  setBytes(index, bytes) {
    this.slice(index, bytes.length);
    this.bytes.splice(index, bytes.length, ...bytes);
  }

  setZero(index, length) {
    this.setBytes(index, this.slice(index, length).fill(0));
  }

  writeBytes(bytes) {
    this.ensureWritable(bytes.length);
    this.setBytes(this.writer, bytes);
    this.writer += bytes.length;
  }

  writeZero(length) {
    need(length >= 0);
    this.writeBytes(new Array(length).fill(0));
  }

  setCapacity(capacity) {
    need(capacity >= 0 && capacity <= this.maxCapacity);
    this.bytes = Array.from({ length: capacity }, (_, i) => this.bytes[i] ?? 0);
    this.setIndex(Math.min(this.reader, capacity), Math.min(this.writer, capacity));
  }

  ensureWritable(length, force) {
    const needed = this.writer + length;
    need(length >= 0 && (force !== undefined || needed <= this.maxCapacity));
    let status = 2;
    if (needed <= this.bytes.length) status = 0;
    else if (needed > this.maxCapacity)
      status = force && this.bytes.length < this.maxCapacity ? 3 : 1;
    const doubled = Math.max(64, 2 ** Math.ceil(Math.log2(needed)));
    if (status >= 2) this.setCapacity(Math.min(doubled, this.maxCapacity));
    return force === undefined ? undefined : status;
  }

  discardReadBytes() {
    const { reader } = this;
    if (this.isComposite) this.bytes.splice(0, reader);
    else this.bytes.copyWithin(0, reader, this.writer);
    for (const name of ['reader', 'writer', 'readerMark', 'writerMark']) {
      this[name] = Math.max(0, this[name] - reader);
    }
  }

  discardSomeReadBytes() {
    if (this.reader === this.writer || this.reader >= this.bytes.length >> 1) {
      this.discardReadBytes();
    }
  }

  indexOf(from, to, value) {
    const isForward = from <= to;
    const start = isForward ? Math.max(from, 0) : to;
    const end = isForward ? to : Math.min(from, this.bytes.length);
    if (this.bytes.length === 0 || (isForward ? start >= end : end < 0)) return -1;
    const found = this.slice(start, end - start)[isForward ? 'indexOf' : 'lastIndexOf'](value);
    return found < 0 ? -1 : start + found;
  }

  bytesBefore(...args) {
    const [value, length = this.writer - this.reader, index] = args.reverse();
    need(index !== undefined || length <= this.writer - this.reader);
    return this.slice(index ?? this.reader, length).indexOf(value);
  }

  hashCode() {
    const bytes = Buffer.from(this.bytes.slice(this.reader, this.writer));
    let hash = 1;
    for (let at = 0, width; at < bytes.length; at += width) {
      width = bytes.length - at >= 4 ? 4 : 1;
      hash = (hash * 31 + bytes.readIntBE(at, width)) | 0;
    }
    return hash || 1;
  }
}

module.exports = { Model };
