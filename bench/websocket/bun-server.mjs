// The same service on Bun's own server.
/* global Bun */
const server = Bun.serve({
  hostname: '127.0.0.1',
  port: 0,
  fetch(request) {
    server.upgrade(request, { data: { isChat: new URL(request.url).pathname === '/chat' } });
  },
  websocket: {
    open(socket) {
      if (socket.data.isChat) socket.subscribe('room');
    },
    message(socket, message) {
      if (socket.data.isChat) server.publish('room', message);
      else socket.send(message);
    },
  },
});
console.log(String(server.port));
