// What the browser gets. Users' text reaches the page only through `textContent`, so it stays text.

export const PAGE = `<!doctype html>
<html lang="en">
  <meta name="viewport" content="width=device-width, initial-scale=1" />
  <title>Chat</title>
  <style>
    body { font: 16px/1.5 system-ui; max-width: 40rem; margin: 2rem auto; padding: 0 1rem; }
    #log { height: 60vh; overflow-y: auto; padding: 0; list-style: none; }
    #log li { white-space: pre-wrap; overflow-wrap: anywhere; }
    #log .joined, #log .left, #status { color: #666; }
    form { display: flex; gap: 0.5rem; margin: 0.5rem 0; }
    input { flex: 1; min-width: 0; font: inherit; }
  </style>
  <h1>Chat</h1>
  <form>
    <input name="room" placeholder="Room" aria-label="Room" maxlength="40" />
    <input name="name" placeholder="Your name" aria-label="Your name" maxlength="40" />
    <button>Join</button>
  </form>
  <p id="status" role="status">Connecting</p>
  <ul id="log" role="log"></ul>
  <form id="say">
    <input id="text" aria-label="Message" maxlength="2000" autocomplete="off" required disabled />
    <button>Send</button>
  </form>
  <script type="module" src="/chat.js"></script>
</html>
`;

export const SCRIPT = `
const [status, log, say, text] = ['status', 'log', 'say', 'text'].map((id) => document.getElementById(id));
const query = new URLSearchParams(location.search);
for (const field of document.querySelectorAll('input[name]')) field.value = query.get(field.name) ?? '';

const socket = new WebSocket(location.origin.replace('http', 'ws') + '/socket' + location.search);

socket.onmessage = ({ data }) => {
  const event = JSON.parse(data);
  if (event.type === 'welcome') {
    status.textContent = 'In ' + event.room + ', on thread ' + event.thread;
    text.disabled = false;
    return text.focus();
  }
  const line = log.appendChild(document.createElement('li'));
  line.className = event.type;
  line.appendChild(document.createElement('bdi')).textContent = event.name;
  line.appendChild(document.createElement('span')).textContent =
    event.type === 'said' ? ': ' + event.text : ' ' + event.type;
  line.scrollIntoView();
};

socket.onclose = ({ code, reason }) => {
  text.disabled = true;
  status.textContent = code === 1001 ? 'The server has stopped' : 'Disconnected: ' + (reason || code);
};

// A browser may keep a page that the user has left, with its socket, for the Back button.
onpagehide = () => socket.close();
onpageshow = ({ persisted }) => persisted && location.reload();

say.onsubmit = (event) => {
  event.preventDefault();
  if (socket.readyState === WebSocket.OPEN) socket.send(text.value);
  text.value = '';
};
`;
