// The service of server.ts, on Bun's own server.
/* global Bun */
const server = Bun.serve({
  hostname: '127.0.0.1',
  port: 0,
  async fetch(request) {
    if (request.method === 'POST') return Response.json(await request.json());
    await undefined;
    return new Response('Hello, World!');
  },
});
console.log(String(server.port));
