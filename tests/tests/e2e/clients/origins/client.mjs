// On one connection: event streams that stay open and uploads that stall, and then some POSTs.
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
for (const path of ['/plain', '/refuse', '/plain-again', '/goaway']) {
  const body = path.repeat(20_000);
  const request = session.request({ ':method': 'POST', ':path': path }).end(body);
  console.log(path, (await text(request)) === body);
}
process.exit();
