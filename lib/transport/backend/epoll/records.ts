// The structs that getsockopt(2) gives.
import { systemError } from '../../errors';
import type { PeerCredentials, TcpInfo } from '../../../channel';
import { native } from './tables';

/** The words of `struct tcp_info` in linux/tcp.h, which only ever grows at its end. */
const enum Info {
  RetransmitTimeout = 2,
  SendSegmentSize = 4,
  Unacked = 6,
  RoundTrip = 17,
  RoundTripVariation = 18,
  CongestionWindow = 20,
  TotalRetransmits = 25,
  NotSentBytes = 36,
  SendWindow = 57,
  ReceiveWindow = 58,
}
/** The byte `tcpi_options`, and its bit `TCPI_OPT_SYN_DATA`. */
const OPTIONS_BYTE = 5;
const SYN_DATA = 32;

function read(fd: number, name: 'TCP_INFO' | 'SO_PEERCRED'): Uint32Array {
  const record = native.control.getRecord(fd, name);
  if (typeof record === 'number') throw systemError(record, 'getsockopt', name);
  return record;
}

export function readTcpInfo(fd: number): TcpInfo {
  const words = read(fd, 'TCP_INFO');
  return {
    roundTripTime: words[Info.RoundTrip] / 1000,
    roundTripVariation: words[Info.RoundTripVariation] / 1000,
    retransmitTimeout: words[Info.RetransmitTimeout] / 1000,
    retransmits: words[Info.TotalRetransmits],
    unackedSegments: words[Info.Unacked],
    notSentBytes: words.at(Info.NotSentBytes) ?? 0,
    maxSegmentSize: words[Info.SendSegmentSize],
    congestionWindow: words[Info.CongestionWindow] * words[Info.SendSegmentSize],
    sendWindow: words.at(Info.SendWindow),
    receiveWindow: words.at(Info.ReceiveWindow),
    usedFastOpen: (new Uint8Array(words.buffer)[OPTIONS_BYTE] & SYN_DATA) !== 0,
  };
}

export function readPeerCredentials(fd: number): PeerCredentials {
  const [pid, uid, gid] = read(fd, 'SO_PEERCRED');
  return { pid, uid, gid };
}
