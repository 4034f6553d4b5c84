// On one connection: event streams that stay open and uploads that stall, then some POSTs and a GET.
import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';

const session = http2.connect('https://node.origin.test', { maxSessionMemory: 100 });
for (let count = 0; count < 5; count++) {
  await once(session.request({ ':path': '/events' }), 'data');
  const upload = session.request({ ':method': 'POST', ':path': '/upload' });
  upload.write(Buffer.alloc(1_500_000));
  await once(upload, 'data');
}
async function post(path) {
  const body = path.repeat(20_000);
  const request = session.request({ ':method': 'POST', ':path': path }).end(body);
  console.log(path, (await text(request)) === body);
}
for (const path of ['/plain', '/refuse', '/plain-again', '/goaway']) await post(path);
const [head] = await once(session.request({ ':path': '/dies' }), 'response');
console.log('/dies', head[':status'] === 502);
await post('/last');
process.exit();
