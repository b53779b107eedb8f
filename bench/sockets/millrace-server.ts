// usage: millrace-server.js SERVICE [OPTIONS]      OPTIONS is JSON, for bindUdp, or a TLS `engine`.
import { join } from 'node:path';
import { bindTcp, bindUdp, type UdpServerOptions } from 'millrace';
import { reportIn } from './report-in';
import type { ServiceData } from './services';
import { useManyKinds } from './variety';

async function main(service: string, json = '{}'): Promise<void> {
  useManyKinds();
  const { options, engine, ...extra } = JSON.parse(json) as Partial<
    UdpServerOptions<ServiceData> & ServiceData
  >;
  const common = {
    host: '127.0.0.1',
    initializer: join(__dirname, 'services.js'),
    data: { service, engine },
  };
  const server = service.startsWith('udp')
    ? await bindUdp({ ...common, ...extra, options: { recvBufferSize: 4 << 20, ...options } })
    : await bindTcp(common);
  reportIn(server.address.port);
}

void main(process.argv[2], process.argv[3]);
