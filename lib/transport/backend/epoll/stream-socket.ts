import type { ByteBuf } from '../../../buffer';
import type { PeerCredentials, TcpInfo } from '../../../channel';
import type { OpenRegion, SendGroup } from '../../../channel/internal';
import type { Resolved } from '../../address';
import type { Done, StreamSocket } from '../backend';
import { EAGAIN, EINPROGRESS, ENOTCONN, systemError } from '../../errors';
import { writesBeforeFile } from '../file-write';
import type { StreamWrite } from '../writes';
import { ChannelSocket } from './channel-socket';
import { gather } from './gather';
import { FIRST_READ_SIZE, nextReadSize } from './read-size';
import { readPeerCredentials, readTcpInfo } from './records';
import { type BatchedStream, readAlone, readBatch, writeAlone, writeBatch } from './stream-batch';
import { Family, native, Poll } from './tables';

const CLEAN_END = { cause: undefined };
/** Without a limit, one sendfile call could send a whole file to a fast peer and block the loop. */
const MAX_FILE_BYTES_PER_TURN = 2 * 1024 * 1024;

/** A connection. A batch may perform its next read or write in advance. */
export class EpollStream extends ChannelSocket implements StreamSocket, BatchedStream {
  mayHaveMore = false;
  inputEnd: StreamSocket['inputEnd'] = undefined;
  /** The results of the batched read and write, as a byte count or -errno. */
  readResult = 0;
  writeResult = 0;

  private readSize = FIRST_READ_SIZE;
  /** The buffer of the batched read. */
  private readAhead: ByteBuf | undefined = undefined;
  /** How many bytes the batched write was given, or -1 if there was no such write. */
  private offered = -1;
  private onConnect: (() => void) | undefined = undefined;

  dial(peer: Resolved, done: Done): void {
    const isDeferrable = this.askForFastOpen();
    let result = this.tryConnect(peer);
    if (isDeferrable && result === 0) result = this.sendWithSyn();
    // For a Unix socket, EAGAIN is a failure too: the listener's backlog is full.
    if (result < 0 && result !== EINPROGRESS) throw systemError(result, 'connect', peer);
    this.watch(Poll.Out);
    this.onConnect = () => {
      this.onConnect = undefined;
      // Writable does not mean connected.
      const errno = this.get('SO_ERROR');
      this.watch(0);
      done(errno === 0 ? undefined : systemError(-errno, 'connect', peer));
    };
  }

  /**
   * With a cookie from the server, Fast Open makes `connect` succeed at once and send nothing until
   * the first write. So it is used only if a write is ready, and we still wait for the handshake.
   */
  private askForFastOpen(): boolean {
    const { settings, output } = this.owner.core;
    if (!settings.fastOpen || this.family === Family.Unix) return false;
    if (writesBeforeFile(output) === 0 || (output.first as StreamWrite).length === 0) return false;
    // It fails where the system has Fast Open turned off for clients.
    return native.setOption(this.fd, 'TCP_FASTOPEN_CONNECT', 1) === 0;
  }

  /**
   * Sends data with the SYN. The writes stay queued, in case another address must be tried, until
   * the first `write` returns this result.
   */
  private sendWithSyn(): number {
    const { output } = this.owner.core;
    gather(output.first as StreamWrite, writesBeforeFile(output));
    const sent = writeAlone(this.fd);
    if (sent > 0) this.offered = this.writeResult = sent;
    return sent;
  }

  override onReady(events: number): void {
    if (this.onConnect === undefined) super.onReady(events);
    else this.onConnect();
  }

  override close(): void {
    this.readAhead?.release();
    this.readAhead = undefined;
    super.close();
  }

  closeOutput(): Error | undefined {
    const result = native.shutDownOutput(this.fd);
    // ENOTCONN means that the peer has reset the connection, perhaps after a clean end. As in Node,
    // the next read reports which.
    return result < 0 && result !== ENOTCONN ? systemError(result, 'shutdown') : undefined;
  }

  unacknowledgedBytes(): number {
    return Math.max(0, native.getOption(this.fd, 'SIOCOUTQ'));
  }

  reset(): void {
    native.control.reset(this.fd);
    this.close();
  }

  tcpInfo(): TcpInfo {
    return readTcpInfo(this.fd);
  }

  peerCredentials(): PeerCredentials {
    return readPeerCredentials(this.fd);
  }

  get holdsInput(): boolean {
    return this.readAhead !== undefined;
  }

  override joinBatch(events: number): void {
    if (!(events & Poll.In) || !this.owner.wantsInput || this.readAhead !== undefined) return;
    try {
      readBatch.add(this, (this.readAhead = this.newReadBuffer()));
    } catch {
      // Out of memory. The channel's own read will try again, and can report the error.
    }
  }

  private newReadBuffer(): ByteBuf {
    return this.owner.core.allocator.ioBuffer(this.readSize, 'a read from a stream');
  }

  read(): ByteBuf | undefined {
    let buffer = this.readAhead;
    let result = this.readResult;
    this.readAhead = undefined;
    if (buffer === undefined) result = readAlone(this.fd, (buffer = this.newReadBuffer()));
    if (result <= 0) return this.endRead(buffer, result);
    // Hide the unused capacity, which may hold another connection's old data.
    buffer.storage.truncate((buffer.writer = result));
    this.mayHaveMore = result === this.readSize;
    this.readSize = nextReadSize(this.readSize, result);
    return buffer;
  }

  private endRead(buffer: ByteBuf, result: number): undefined {
    buffer.release();
    if (result === 0) this.inputEnd = CLEAN_END;
    else if (result !== EAGAIN) this.inputEnd = { cause: systemError(result, 'read') };
  }

  offer(first: StreamWrite, count: number): SendGroup | undefined {
    if (this.offered >= 0) return undefined;
    try {
      this.offered = writeBatch.add(this, first, count);
      return writeBatch;
    } catch {
      // The next `write` will meet the same error, at a point where handlers may run.
      return undefined;
    }
  }

  write(first: StreamWrite, count: number): number | Error {
    let { offered, writeResult: sent } = this;
    this.offered = -1;
    if (offered < 0) {
      offered = gather(first, count);
      sent = offered === 0 ? 0 : writeAlone(this.fd);
    }
    if (sent < 0 && sent !== EAGAIN) return systemError(sent, 'write');
    if (sent < offered) this.yieldTurn();
    return Math.max(0, sent);
  }

  writeFile(file: OpenRegion, sent: number): number | Error {
    const left = file.length - sent;
    if (left === 0) return 0;
    const wanted = Math.min(left, MAX_FILE_BYTES_PER_TURN);
    const result = native.control.sendFile(this.fd, file.fd, file.start + sent, wanted);
    if (result === 0) throw file.endedAfter(sent);
    if (result < 0 && result !== EAGAIN) {
      // The errno does not say whether the file or the socket failed. This throws for the file.
      file.hasByteAt(file.start + sent);
      return systemError(result, 'sendfile');
    }
    if (result < left) this.yieldTurn();
    return Math.max(0, result);
  }
}
